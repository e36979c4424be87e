"""What `strewfs plan` prints: sentences and tables for people, or one record for programs."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from fractions import Fraction

from backends.budget import Budget
from dispersal.admin.planning import KeyOdds, Odds, Plan, catalog_bytes, keyed_risk, nines
from dispersal.algebra.codes import BINARY_CODES
from dispersal.base.configuration import PAGE_SIZES
from dispersal.base.layout import Layout
from dispersal.base.text import counted, size_text
from dispersal.stripes.write import stripe_capacity
from verify.scrubbing.budget import DAY_S, Holding
from verify.scrubbing.schedule import Place, make_schedule

_WIDTH = 79
_DEFAULT_PAGE_BYTES = 64 << 10
_LARGE_NUMBERS = ((12, "trillion"), (9, "billion"), (6, "million"))
_SECRECY_NOTES = {
    "none": "Nothing is hidden: any backend can read its part of your files.",
    "keyless": "Secrecy rests on the cipher. There is no key to lose, and whoever holds {k} of the "
    "backends can read and forge.",
    "key": "Secrecy rests on the cipher and on your passphrase.",
    "perfect": "Secrecy holds against any computing power, and there is no key to lose.",
}
# Of each kind of backend: its budget, and whether it answers challenges itself.
_KINDS = {"disks": (None, False), "S3": (Budget(), False), "nodes": (Budget(), True)}


@dataclass(frozen=True, slots=True)
class Checking:
    """What the default scrubber asks of all backends together, if they are of one kind."""

    backends: str
    level: str
    month_bytes: int
    month_requests: int
    # Until every byte has been checked once; None for never.
    cycle_s: int | None


@dataclass(frozen=True, slots=True)
class Answer:
    plan: Plan
    odds: Odds
    key: KeyOdds
    data_bytes: int

    @property
    def keyed_risk(self) -> Fraction:
        return keyed_risk(self.plan, self.odds, self.key)

    @property
    def stored_bytes(self) -> int:
        return int(self.data_bytes * self.plan.overhead)

    def checking(self, kind: str) -> Checking:
        layout, count = self.plan.layout, self.plan.backend_count
        stripes = -(-self.data_bytes // stripe_capacity(layout))
        holding = Holding(self.stored_bytes // count, stripes * layout.width // count)
        places = [Place(slot, holding, *_KINDS[kind]) for slot in range(count)]
        schedule = make_schedule(places, layout.width, layout.spare)
        month, cycle_s = schedule.monthly(0) * count, schedule.cycle_s(0)
        cycle = round(cycle_s) if math.isfinite(cycle_s) else None
        return Checking(kind, schedule.level, round(month.read_bytes), round(month.requests), cycle)


def record(answer: Answer) -> dict[str, object]:
    plan = answer.plan
    layout, risks = plan.layout, asdict(plan.risks)
    return {
        "secrecy": layout.secrecy,
        "k": layout.k,
        "m": layout.m,
        "t": layout.t,
        "code": _code_name(layout),
        "backends": plan.backend_count,
        "overhead": float(plan.overhead),
        "vectors": [asdict(vector) for vector in plan.vectors],
        "probability": {harm: float(chance) for harm, chance in asdict(answer.odds).items()},
        "risk": {name: float(risk) for name, risk in risks.items()},
        "nines": {name: nines(risk) for name, risk in risks.items()},
        "keyed": {
            "probability": {harm: float(chance) for harm, chance in asdict(answer.key).items()},
            "risk": float(answer.keyed_risk),
            "nines": nines(answer.keyed_risk),
        },
        "data_bytes": answer.data_bytes,
        "stored_bytes": answer.stored_bytes,
        "page_sizes": [
            {"page_bytes": size, "catalog_bytes": catalog_bytes(answer.data_bytes, size)}
            for size in PAGE_SIZES
        ],
        "checking": [asdict(answer.checking(kind)) for kind in _KINDS],
        "command": _command(plan),
    }


def table(answer: Answer) -> str:
    plan = answer.plan
    shape = f"binary code {_code_name(plan.layout)}" if plan.layout.binary else plan.layout
    title = (
        f"{shape}, {plan.layout.secrecy}, on {_backends(plan.backend_count)}: "
        f"stores {float(plan.overhead):.2f} x the data"
    )
    costs = [_page_sizes(answer), _checking(answer)]
    parts = [[title], _survival(plan), _risks(answer), *costs, [_command(plan)]]
    return "\n\n".join("\n".join(lines) for lines in parts)


def _survival(plan: Plan) -> Iterator[str]:
    layout, first = plan.layout, plan.vectors[0]
    if plan.backend_count == 1:
        yield "One backend: loss is detected, not survived."
    else:
        yield "Your files survive"
        for vector in plan.vectors:
            harms = [f"{_backends(vector.lost)} lost or rotten"] if vector.lost else []
            if vector.corrupted:
                harms.append(f"{_backends(vector.corrupted)} forging data, checksums and all")
            yield f"  {'   ' if vector is first else 'or '}{' and '.join(harms)}"
        if len(plan.vectors) == 1:
            yield "but are not safe from a backend that forges data, checksums and all."
    if layout.secrecy == "key":
        yield "They stay secret even if strangers read every backend."
    elif first.read:
        yield f"They stay secret if strangers and forgers read at most {_backends(first.read)}."
    yield from _wrapped(_SECRECY_NOTES[layout.secrecy].format(k=layout.k))


def _risks(answer: Answer) -> Iterator[str]:
    risks, odds, secrecy = answer.plan.risks, answer.odds, answer.plan.layout.secrecy
    yield f"{'The chance that':<48}{'is about':>22}{'nines':>7}"
    yield _risk_line("strangers can read your files", risks.confidentiality)
    yield _risk_line("too many backends forge data", risks.integrity)
    yield _risk_line("too many backends are lost", risks.availability)
    overall = "either of the last two" if secrecy == "none" else "any of these"
    yield _risk_line(f"{overall}, or a mix, happens", risks.overall)
    if secrecy == "key":
        yield _risk_line("the same, counting a lost or leaked passphrase", answer.keyed_risk)
    else:
        yield _risk_line("the same happens to storage with a secret key", answer.keyed_risk)
    yield from _wrapped(
        "This assumes that in the time you take to repair, each backend independently is read by "
        f"a stranger ({_percent(odds.read)}), forges ({_percent(odds.corrupted)}) or is lost "
        f"({_percent(odds.lost)}), and that a key leaks ({_percent(answer.key.leaked)}) or is "
        f"lost ({_percent(answer.key.lost)}). See --help to set these."
    )


def _page_sizes(answer: Answer) -> Iterator[str]:
    yield f"{size_text(answer.data_bytes)} of files take {size_text(answer.stored_bytes)} in all."
    yield "  --page-size   catalog on each host   written for a one-byte change"
    for size in PAGE_SIZES:
        name = size_text(size).replace(".0 ", "")
        catalog = size_text(catalog_bytes(answer.data_bytes, size))
        written = size_text(float(size * answer.plan.overhead))
        default = "   default" if size == _DEFAULT_PAGE_BYTES else ""
        yield f"  {name:>11}{catalog:>23}{written:>32}{default}"
    yield from _wrapped(
        "A read fetches whole pages too. Large pages suit media and backups; small ones suit "
        "databases and disk images."
    )


def _checking(answer: Answer) -> Iterator[str]:
    yield "Background checks, over all backends together:"
    yield "  if they are    read a month       requests a month    every byte within"
    for each in map(answer.checking, _KINDS):
        cycle = "never"
        if each.cycle_s is not None:
            days = math.ceil(each.cycle_s / DAY_S)
            cycle = f"{days} days" if days < 730 else f"{days / 365:.1f} years"
        read = size_text(each.month_bytes)
        yield f"  {each.backends:<13}{read:>14}{each.month_requests:>23,}{cycle:>21}"
    yield from _wrapped(
        "On S3 a budget holds the traffic down. For quicker coverage raise it (?budget= in the "
        "URL), or use verify --level store."
    )


def _risk_line(what: str, risk: Fraction) -> str:
    return f"  {what:<46}{_one_in(risk):>22}{nines(risk) if risk else '-':>7}"


def _one_in(risk: Fraction) -> str:
    """Two digits, rounded so that the risk never looks smaller than it is."""
    if not risk:
        return "none"
    digits = str(risk.denominator // risk.numerator)
    if len(digits) > 15:
        return f"1 in 10^{len(digits) - 1}"
    count = int(digits[:2].ljust(len(digits), "0"))
    for power, name in _LARGE_NUMBERS:
        if count >= 10**power:
            return f"1 in {count / 10**power:g} {name}"
    return f"1 in {count:,}"


def _percent(chance: Fraction) -> str:
    return f"{float(100 * chance):.3g}%"


def _backends(count: int) -> str:
    return counted(count, "backend")


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, break_on_hyphens=False)


def _code_name(layout: Layout) -> str | None:
    names = {sizes: name for name, sizes in BINARY_CODES.items()}
    return names[layout.k, layout.t, layout.width] if layout.binary else None


def _command(plan: Plan) -> str:
    layout, count = plan.layout, plan.backend_count
    shape = f"-k {layout.k} -m {layout.m}" + (f" -t {layout.t}" if layout.t else "")
    if layout.binary:
        shape = f"--code {_code_name(layout)}"
    places = "BACKEND --single-provider" if count == 1 else f"BACKEND1 ... BACKEND{count}"
    return f"strewfs create VOLUME {places} {shape} --secrecy {layout.secrecy}"
