"""Results as a Markdown table and as JSON, with each target's verdict."""

from statistics import median

from contrib.bench.model import Bound, Results


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def verdicts(results: Results, row: str) -> list[str]:
    medians = {system: median(values) for system, values in results.samples[row].items()}
    found = []
    for target in results.targets.get(row, ()):
        if (ours := medians.get(target.system)) is None:
            continue
        who = "" if target.system == "strewfs" else f"{target.system} "
        if isinstance(target, Bound):
            met = ours >= target.limit if target.least else ours < target.limit
            text = f"{who}{'≥' if target.least else '<'} {target.limit:g}"
        elif theirs := medians.get(target.peer):
            ratio = ours / theirs if results.units[row].endswith("/s") else theirs / ours
            met = ratio >= target.factor
            text = f"{who}{ratio:.2f} x {target.peer}, of {target.factor:g}"
        else:
            continue
        label = f"{target.label}: " if target.label else ""
        found.append(f"{label}{text}, {'met' if met else '**missed**'}")
    return found


def markdown(results: Results) -> str:
    systems = [s for s in results.systems if any(s in row for row in results.samples.values())]
    table = [["", *systems, "targets"]]
    for row, samples in results.samples.items():
        cells = [_cell(samples.get(system, [])) for system in systems]
        table.append([f"{row} ({results.units[row]})", *cells, "; ".join(verdicts(results, row))])
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    widths[-1] = len("targets")
    table.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, cells, widths)) + " |" for cells in table]
    notes = "".join(f"\n- {failure}" for failure in results.failures)
    legend = f"Medians; ± is half the range of the runs.\n{notes}"
    return "\n".join([f"## {results.name}", "", *(lines if systems else []), "", legend])


def as_json(results: Results) -> dict[str, object]:
    rows = {
        row: {
            "unit": results.units[row],
            "medians": {system: median(values) for system, values in samples.items()},
            "samples": samples,
            "targets": verdicts(results, row),
        }
        for row, samples in results.samples.items()
    }
    return {"rows": rows, "failures": results.failures}


def _cell(values: list[float]) -> str:
    if not values:
        return ""
    middle = median(values)
    if len(values) < 2 or not middle:
        return number(middle)
    return f"{number(middle)} ±{(max(values) - min(values)) / 2 / abs(middle):.0%}"
