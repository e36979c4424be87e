"""`strewfs plan`: what a layout survives and costs, or the cheapest one for some nines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from fractions import Fraction

    from dispersal.admin.planning import Odds, Plan
    from dispersal.base.layout import Layout

_EXAMPLES = """\b
Examples:
  strewfs plan -k 4 -m 2
  strewfs plan --code 8,4,4 --probability 0.5%
  strewfs plan --backends 12 --nines 4 --secrecy key
"""

_SECRECY_NOTES = {
    "none": "Any backend can read its part; the overall figure leaves that out.",
    "keyless": "Secrecy rests on the cipher; whoever holds k backends can read.",
    "key": "Secrecy rests on the cipher; losing or leaking the key is not counted.",
    "perfect": "Secrecy holds against any computing power.",
}
_RISKS = ("confidentiality", "integrity", "availability", "overall")
_SMALLEST_CHANCE = 1e-12


class _Chance(click.ParamType[float]):
    name = "chance"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        text = str(value)
        try:
            chance = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        except ValueError:
            chance = -1
        if chance != 0 and not _SMALLEST_CHANCE <= chance <= 1:
            self.fail(f"{text!r} is not 0 or from 1e-12 to 1; write it like 0.01 or 1%", param, ctx)
        return chance


@click.command(epilog=_EXAMPLES)
@click.option("-k", type=int, help="Data fragments.  [default: 4; 1 with perfect]")
@click.option("-m", type=int, help="Parity fragments.  [default: 2]")
@click.option("-t", type=int, help="Random fragments, for perfect.  [default: 1]")
@click.option(
    "--secrecy",
    type=click.Choice(list(_SECRECY_NOTES)),
    help="[default: keyless; perfect with -t or --code; key with --single-provider]",
)
@click.option("--code", metavar="N,K,D", help="A binary code for perfect, such as 8,4,4.")
@click.option("--single-provider", is_flag=True, help="All fragments on one backend.")
@click.option(
    "--probability",
    type=_Chance(),
    default="0.1%",
    show_default=True,
    help="Of each kind of harm to one backend, before it is repaired.",
)
@click.option("--p-read", type=_Chance(), help="Of being read by a stranger, if it differs.")
@click.option("--p-corrupted", type=_Chance(), help="Of being corrupted, if it differs.")
@click.option("--p-lost", type=_Chance(), help="Of being lost, if it differs.")
@click.option("--nines", type=click.IntRange(min=0), help="Find the cheapest layout this safe.")
@click.option("--backends", type=int, help="How many backends there are, for --nines.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def plan(
    k: int | None,
    m: int | None,
    t: int | None,
    secrecy: str | None,
    code: str | None,
    single_provider: bool,
    probability: float,
    p_read: float | None,
    p_corrupted: float | None,
    p_lost: float | None,
    nines: int | None,
    backends: int | None,
    as_json: bool,
) -> None:
    """Show what a layout survives and costs, or recommend one."""
    import json
    from fractions import Fraction

    from backends.protocol import StrewfsError
    from dispersal.admin import planning

    if (nines is None) != (backends is None):
        raise click.UsageError("--nines and --backends go together")
    if nines is not None and (single_provider or (k, m, t, code) != (None,) * 4):
        raise click.UsageError("--nines chooses the layout; give only --secrecy beside it")
    secrecy = secrecy or ("perfect" if t or code else "key" if single_provider else "keyless")
    chances = (probability if each is None else each for each in (p_read, p_corrupted, p_lost))
    try:
        # Through decimal text, so that 0.01 is exactly one in a hundred.
        odds = planning.Odds(*(Fraction(f"{chance:.9g}") for chance in chances))
        if nines is None or backends is None:
            layout = _layout(secrecy, k, 1 if single_provider and m is None else m, t, code)
            result = planning.assess(layout, odds, single_provider)
        else:
            result = planning.recommend(secrecy, backends, nines, odds)
    except StrewfsError as error:
        raise (click.ClickException if nines else click.UsageError)(str(error)) from None
    click.echo(json.dumps(_record(result, odds)) if as_json else "\n".join(_table(result, odds)))


def _layout(secrecy: str, k: int | None, m: int | None, t: int | None, code: str | None) -> Layout:
    from dispersal.algebra.codes import BINARY_CODES
    from dispersal.base.layout import Layout

    if code is None:
        default_k, default_t = (1, 1) if secrecy == "perfect" else (4, 0)
        k, t = default_k if k is None else k, default_t if t is None else t
        return Layout(secrecy, k, 2 if m is None else m, t)
    if code not in BINARY_CODES:
        raise click.UsageError(f"unknown code {code!r}; use one of: {' '.join(BINARY_CODES)}")
    if secrecy != "perfect" or (k, m, t) != (None,) * 3:
        raise click.UsageError("--code means --secrecy perfect and fixes -k, -m and -t")
    k, t, width = BINARY_CODES[code]
    return Layout(secrecy, k, width - k - t, t, binary=True)


def _code_name(layout: Layout) -> str | None:
    from dispersal.algebra.codes import BINARY_CODES

    names = {sizes: name for name, sizes in BINARY_CODES.items()}
    return names[layout.k, layout.t, layout.width] if layout.binary else None


def _command(result: Plan) -> str:
    layout, count = result.layout, result.backend_count
    shape = f"-k {layout.k} -m {layout.m}" + (f" -t {layout.t}" if layout.t else "")
    if layout.binary:
        shape = f"--code {_code_name(layout)}"
    places = "BACKEND --single-provider" if count == 1 else f"BACKEND1 ... BACKEND{count}"
    return f"strewfs create VOLUME {places} {shape} --secrecy {layout.secrecy}"


def _record(result: Plan, odds: Odds) -> dict[str, object]:
    from dataclasses import asdict

    from dispersal.admin.planning import nines

    layout, risks = result.layout, asdict(result.risks)
    return {
        "secrecy": layout.secrecy,
        "k": layout.k,
        "m": layout.m,
        "t": layout.t,
        "code": _code_name(layout),
        "backends": result.backend_count,
        "overhead": float(result.overhead),
        "vectors": [asdict(vector) for vector in result.vectors],
        "probability": {harm: float(chance) for harm, chance in asdict(odds).items()},
        "risk": {name: float(risk) for name, risk in risks.items()},
        "nines": {name: nines(risk) for name, risk in risks.items()},
        "command": _command(result),
    }


def _table(result: Plan, odds: Odds) -> list[str]:
    layout, count = result.layout, result.backend_count
    shape = f"binary code {_code_name(layout)}" if layout.binary else layout
    return [
        f"{shape}, {layout.secrecy}, on {count} backend{'s' * (count > 1)}: "
        f"stores {float(result.overhead):.2f} x the data",
        "",
        f"{'Backends that may be':<24}{'read':>6}{'corrupted':>12}{'lost':>7}",
        *(
            f"{'  or' if index else '  all at once':<24}{v.read:>6}{v.corrupted:>12}{v.lost:>7}"
            for index, v in enumerate(result.vectors)
        ),
        "",
        f"{'':<24}{'nines':>6}{'risk':>12}",
        *(_risk_line(name, getattr(result.risks, name)) for name in _RISKS),
        "",
        f"Each backend, independently: read {float(odds.read):.3g}, "
        f"corrupted {float(odds.corrupted):.3g}, lost {float(odds.lost):.3g}.",
        "Corrupted means forged, checksums and all. Plain rot costs no more than a loss.",
        _SECRECY_NOTES[layout.secrecy],
        *(["One backend: loss is detected, not survived."] if count == 1 else []),
        "",
        _command(result),
    ]


def _risk_line(name: str, risk: Fraction) -> str:
    from decimal import Decimal

    from dispersal.admin.planning import nines

    # A float would turn the smallest risks into 0.
    shown = f"{Decimal(risk.numerator) / risk.denominator:.1e}" if risk else "0"
    return f"{name.capitalize():<24}{nines(risk) if risk else '-':>6}{shown:>12}"
