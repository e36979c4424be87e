"""A bar chart in SVG: one panel, with its own scale, for each row that has peers and targets."""

from collections.abc import Iterator
from html import escape
from statistics import median

from contrib.bench.model import Results, Target
from contrib.bench.report import number

_PANEL, _NAME, _BAR, _LINE, _MARGIN = 440, 110, 250, 18, 16
_OURS, _THEIRS = "#0b62a4", "#aab2ba"


def svg(suites: list[Results], machine: str) -> str:
    rows = [
        (results, row)
        for results in suites
        for row, samples in results.samples.items()
        if len(samples) > 1 and any(isinstance(t, Target) for t in results.targets.get(row, ()))
    ]
    parts, top = [], _MARGIN
    for at in range(0, len(rows), 2):
        pair = rows[at : at + 2]
        for column, (results, row) in enumerate(pair):
            place = f"translate({_MARGIN + column * _PANEL} {top})"
            title = f"{results.name}: {row}" if len(suites) > 1 else row
            parts += [f'<g transform="{place}">', *_panel(results, row, title), "</g>"]
        top += _LINE * (2 + max(len(results.samples[row]) for results, row in pair))
    note = f"Bars are medians and lines the range of the runs. {escape(machine)}."
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{2 * _PANEL + _MARGIN}" '
            f'height="{top + 2 * _MARGIN}" font-family="sans-serif" font-size="12" fill="#222">',
            '<rect width="100%" height="100%" fill="white"/>',
            *parts,
            f'<text x="{_MARGIN}" y="{top + 12}" fill="#555">{note}</text>',
            "</svg>\n",
        ]
    )


def _panel(results: Results, row: str, title: str) -> Iterator[str]:
    samples, unit = results.samples[row], results.units[row]
    ours = {target.system for target in results.targets[row]}
    per_unit = _BAR / (max(map(max, samples.values())) or 1)
    sense = "" if unit.endswith("/s") else ", less is better"
    yield f'<text y="12" font-weight="bold">{escape(f"{title} ({unit}{sense})")}</text>'
    for line, system in enumerate((s for s in results.systems if s in samples), 1):
        values, y = samples[system], line * _LINE
        low, high = (_NAME + per_unit * pick(values) for pick in (min, max))
        yield f'<text x="{_NAME - 6}" y="{y + 12}" text-anchor="end">{system}</text>'
        yield (
            f'<rect x="{_NAME}" y="{y + 1}" width="{per_unit * median(values):.1f}" height="14" '
            f'fill="{_OURS if system in ours else _THEIRS}"/>'
        )
        yield f'<path d="M{low:.1f} {y + 8}H{high:.1f}" stroke="#222"/>'
        yield f'<text x="{high + 5:.1f}" y="{y + 12}">{number(median(values))}</text>'
