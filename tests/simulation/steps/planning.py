"""`plan` promises what the oracles hold a volume to: what it survives, and who cannot read it."""

from fractions import Fraction

from backends.protocol import StrewfsError
from dispersal.admin import planning

_ODDS = planning.Odds(Fraction(1, 100), Fraction(1, 1000), Fraction(1, 50))
_KEY_ODDS = planning.KeyOdds(Fraction(1, 1000), Fraction(1, 1000))


def plan(site, promises, verdicts):
    """Of the layout that the volume has now, and of a better one for its disks."""
    if (census := promises.moment().census) is None:
        return
    layout, count = census.layout, len(census.holders)
    found = planning.assess(layout, _ODDS, single_provider=count == 1)
    best = found.vectors[0]
    site.note(f"plan says of {layout} {layout.secrecy}: {best}")
    if best.lost > (layout.m if count > 1 else 0):
        verdicts.violation("plan", f"{layout} on {count} backends is said to survive {best.lost}")
    if layout.secrecy != "key" and best.read >= layout.needed:
        verdicts.violation("plan", f"{best.read} backends of {layout} are said to read nothing")
    if not 0 < planning.keyed_risk(found, _ODDS, _KEY_ODDS) < 1:
        verdicts.violation("plan", "a key that can be lost is said to carry no risk")
    nines = site.random.randint(1, 6)
    try:
        better = planning.recommend(layout.secrecy, count, nines, _ODDS)
    except StrewfsError as error:
        site.note(f"plan is refused: {error}")
        return
    if better.layout.width != count or better.risks.overall > Fraction(1, 10**nines):
        verdicts.violation("plan", f"{better.layout} is recommended for {nines} nines on {count}")
