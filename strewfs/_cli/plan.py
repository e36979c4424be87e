"""`strewfs plan`: what a layout survives and costs, or the cheapest one for some nines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from dispersal.base.layout import Layout

_EXAMPLES = """\b
Examples:
  strewfs plan -k 4 -m 2 --size 20TiB
  strewfs plan --code 8,4,4 --probability 0.5%
  strewfs plan --backends 12 --nines 4 --secrecy key
"""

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
    type=click.Choice(["none", "keyless", "key", "perfect"]),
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
@click.option("--p-corrupted", type=_Chance(), help="Of forging its data, if it differs.")
@click.option("--p-lost", type=_Chance(), help="Of being lost, if it differs.")
@click.option(
    "--p-key-leaked",
    type=_Chance(),
    default="0.1%",
    show_default=True,
    help="Of a secret key being stolen, for the comparison with keyed storage.",
)
@click.option(
    "--p-key-lost",
    type=_Chance(),
    default="0.1%",
    show_default=True,
    help="Of a secret key being lost or damaged.",
)
@click.option(
    "--size",
    metavar="SIZE",
    default="1TiB",
    show_default=True,
    help="How much data there will be, for the costs.",
)
@click.option(
    "--nines",
    type=click.IntRange(min=0),
    help="Find the cheapest layout this safe: 4 nines is a risk of 1 in 10,000.",
)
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
    p_key_leaked: float,
    p_key_lost: float,
    size: str,
    nines: int | None,
    backends: int | None,
    as_json: bool,
) -> None:
    """Show what a layout survives and costs, or recommend one."""
    import json
    from fractions import Fraction

    from backends.protocol import StrewfsError
    from dispersal.admin import planning
    from dispersal.base.text import parse_size
    from strewfs._cli import plan_text

    try:
        data_bytes = parse_size(size)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--size") from None
    if not data_bytes:
        raise click.BadParameter("give a size above 0, such as 20TiB", param_hint="--size")
    if (nines is None) != (backends is None):
        raise click.UsageError("--nines and --backends go together")
    if nines is not None and (single_provider or (k, m, t, code) != (None,) * 4):
        raise click.UsageError("--nines chooses the layout; give only --secrecy beside it")
    secrecy = secrecy or ("perfect" if t or code else "key" if single_provider else "keyless")
    chances = (probability if each is None else each for each in (p_read, p_corrupted, p_lost))
    try:
        # Through decimal text, so that 0.01 is exactly one in a hundred.
        odds = planning.Odds(*(Fraction(f"{chance:.9g}") for chance in chances))
        key = planning.KeyOdds(Fraction(f"{p_key_leaked:.9g}"), Fraction(f"{p_key_lost:.9g}"))
        if nines is None or backends is None:
            layout = _layout(secrecy, k, 1 if single_provider and m is None else m, t, code)
            result = planning.assess(layout, odds, single_provider)
        else:
            result = planning.recommend(secrecy, backends, nines, odds)
    except StrewfsError as error:
        raise (click.ClickException if nines else click.UsageError)(str(error)) from None
    answer = plan_text.Answer(result, odds, key, data_bytes)
    click.echo(json.dumps(plan_text.record(answer)) if as_json else plan_text.table(answer))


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
