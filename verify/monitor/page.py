"""The health page. It is built as a tree and never from pasted strings, so names stay text."""

import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from xml.etree.ElementTree import Element, tostring

from dispersal.base.text import duration_text, size_text
from dispersal.local.history import Event, EventKind
from dispersal.local.jobs import Job
from verify.monitor.monitor import Overview
from verify.monitor.style import STYLE
from verify.report import Report
from verify.status.advice import advise, command_for
from verify.status.record import Action, BackendState, BackendStatus, State, Status

_MAX_EVENTS = 20
_MAX_FILES = 50
_REFRESH_S, _BUSY_REFRESH_S = 30, 5
_GOOD, _WEAK, _BAD = "good", "weak", "bad"
_STATE_TONES = {State.HEALTHY: _GOOD, State.DEGRADED: _WEAK, State.UNKNOWN: _WEAK}
_BACKEND_TONES = {BackendState.ONLINE: _GOOD, BackendState.OFFLINE: _BAD}


def render(overview: Overview) -> str:
    status = overview.status
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("meta", http_equiv="refresh", content=_BUSY_REFRESH_S if status.jobs else _REFRESH_S),
        _tag("link", rel="icon", href="data:,"),
        _tag("title", f"{_short_name(overview)}: {status.state}"),
        _tag("style", STYLE),
    )
    sections = [
        _section("jobs", "Running now", map(_job, status.jobs)),
        _section("redundancy", "Redundancy", _redundancy(status, overview.spare)),
        _section("checks", "Checks", _checks(overview)),
        _section("files", "Files that the last pass found affected", _files(overview)),
        _section("backends", "Backends", [_backends(status.backends)]),
        _section("history", "History", [_history(overview.events)]),
    ]
    footer = _tag(
        "footer",
        f"As known at {_moment(overview.now_s)} {time.strftime('%Z')}, without asking any "
        "backend. To ask them, run strewfs status. ",
        _tag("a", "Metrics", href="metrics"),
    )
    body = _tag("body", _summary(overview), _tag("main", *filter(len, sections)), footer)
    page = _tag("html", head, body, lang="en")
    return "<!doctype html>\n" + tostring(page, "unicode", method="html")


def _summary(overview: Overview) -> Element:
    status = overview.status
    facts = [f"{status.k}+{status.m} {status.secrecy}"]
    if status.logical_bytes is not None:
        facts.append(f"{size_text(status.logical_bytes)} in files")
    if overview.free_bytes is not None:
        facts.append(f"{size_text(overview.free_bytes)} free")
    if status.mountpoint:
        facts.append(f"mounted at {status.mountpoint}")
    verdict = [f"{status.reason[:1].upper()}{status.reason[1:]}."] if status.reason else []
    if status.can_lose:
        verdict.append(f"The volume can lose {_backend_count(status.can_lose)}.")
    elif status.state is not State.LOST:
        verdict.append("Losing one more backend can lose data.")
    header = _tag(
        "header",
        _tag("h1", _short_name(overview), " ", _tag("span", status.state, id="state", css="badge")),
        _tag("p", " · ".join(facts), css="quiet"),
        _tag("p", " ".join(verdict), id="verdict"),
        *(_tag("p", f"Warning: {warning}", css="warning") for warning in status.warnings),
        css=_STATE_TONES.get(status.state, _BAD),
    )
    header.append(_tag("p", "Next step: ", *_next_step(overview), id="next"))
    return header


def _short_name(overview: Overview) -> str:
    """A mount knows its volume by the path of the volume file."""
    name = overview.name
    return PurePath(name).stem if name.endswith(".toml") else name


def _next_step(overview: Overview) -> Sequence[Element | str]:
    advice = advise(overview.status)
    # A process that only scrubs does not know whether the volume is mounted.
    if advice.action in (Action.NOTHING, Action.MOUNT):
        return ["nothing to do."]
    if advice.action is Action.WAIT:
        return ["wait for the running job to end."]
    return [_tag("code", command_for(advice, overview.status, overview.name))]


def _job(job: Job) -> Element:
    facts = [f"{size_text(job.done)} of {size_text(job.total)}"] if job.total else []
    if job.bytes_per_s:
        facts.append(f"{size_text(job.bytes_per_s)}/s")
    if job.left_s is not None:
        facts.append(f"{duration_text(job.left_s)} left")
    return _tag(
        "div",
        _tag("p", _tag("b", job.task), f": {job.step}"),
        _bar(job.done, job.total, "busy"),
        _tag("p", " · ".join(facts), css="quiet"),
    )


def _redundancy(status: Status, spare: int) -> Iterator[Element]:
    if status.single_provider:
        yield _tag("p", "Everything lies with one provider. These margins are within it.")
    stored: dict[int, int] = dict.fromkeys(range(spare + 1), 0)
    for margin in status.margins:
        can_lose = max(-1, margin.can_lose)
        stored[can_lose] = stored.get(can_lose, 0) + margin.stored_bytes
    if not (total := sum(stored.values())):
        yield _tag("p", "Nothing is stored yet.", css="quiet")
        return
    for can_lose, size_bytes in sorted(stored.items(), reverse=True):
        # A wide layout would give many empty rows.
        if size_bytes or can_lose in (0, 1, spare):
            label = f"can lose {_backend_count(can_lose)}" if can_lose >= 0 else "cannot be read"
            tone = _GOOD if can_lose >= spare else _WEAK if can_lose > 0 else _BAD
            yield _tag(
                "div",
                _tag("span", label),
                _bar(size_bytes, total, tone),
                _tag("span", size_text(size_bytes), css="number"),
                css="margin",
            )
    yield _tag("p", "Stored data, parity included.", css="quiet")


def _checks(overview: Overview) -> Iterator[Element]:
    checks = overview.status.checks or {}
    if (age_s := checks.get("oldest_unchecked_s")) is None:
        yield _tag("p", "Not every byte has been checked yet.")
    else:
        yield _tag("p", f"Every byte was checked or written in the last {duration_text(age_s)}.")
    if overview.covered_by_s is None:
        yield _tag("p", "A backend's budget is too small ever to cover all of it.", css="warning")
    else:
        left = duration_text(overview.covered_by_s - overview.now_s)
        yield _tag("p", f"At the default pace, the next full coverage is {left} away.", css="quiet")
    if (last := overview.last_pass) is not None:
        yield _bar(last.coverage, 1, _BAD if last.unrepaired else _GOOD)
        yield _tag("p", _pass_text(last))
    completed = [
        f"{level} {duration_text(max(0, overview.now_s - at_s))} ago"
        for level, at_s in checks.get("completed", {}).items()
    ]
    if completed:
        yield _tag("p", f"Last completed: {', '.join(completed)}.", css="quiet")
    if damaged := checks.get("damaged_stripes"):
        lost = checks.get("lost_stripes", 0)
        yield _tag("p", f"Stripes with damage left: {damaged}. Beyond repair: {lost}.")


def _pass_text(last: Report) -> str:
    # Rounded down, so that 100% means all.
    text = f"The last pass, at level {last.level}, covered {int(last.coverage * 1000) / 10:g}%"
    if last.damaged:
        repaired = len(last.damaged) - len(last.unrepaired)
        text += f" and repaired {repaired} of {len(last.damaged)} findings."
    else:
        text += " and found no damage."
    return text + (f" It does not check {last.not_checked}." if last.not_checked else "")


def _files(overview: Overview) -> Iterator[Element]:
    if (last := overview.last_pass) is None:
        return
    for paths, what in (last.files_lost, "Cannot be read"), (last.files_at_risk, "At risk"):
        if paths:
            yield _tag("p", f"{what}: {len(paths)}")
        if paths and overview.show_files:
            more = [f"and {len(paths) - _MAX_FILES} more"] if len(paths) > _MAX_FILES else []
            yield _tag("ul", *(_tag("li", path) for path in [*paths[:_MAX_FILES], *more]))
    if (last.files_lost or last.files_at_risk) and not overview.show_files:
        yield _tag("p", "To see their names, run strewfs verify.", css="quiet")


def _backends(backends: Sequence[BackendStatus]) -> Element:
    titles = ("free", "errors", "repaired", "wrong answers")
    table = _tag(
        "table",
        _tag(
            "tr",
            *(_tag("th", title) for title in ("backend", "state")),
            *(_tag("th", title, css="number") for title in titles),
            css="titles",
        ),
    )
    for each in backends:
        free = "unknown" if each.free_bytes is None else size_text(each.free_bytes)
        numbers = zip(titles, (free, each.errors, each.repaired, each.wrong_answers), strict=True)
        place = _tag("td", _tag("span", f"slot {each.slot} ", css="quiet"), each.url, css="place")
        if each.problem:
            place.append(_tag("div", each.problem, css="quiet"))
        row = _tag(
            "tr",
            place,
            _tag("td", _tag("span", each.state, css="badge")),
            *(_tag("td", str(value), css="number", data_title=title) for title, value in numbers),
            css=f"backend {_BACKEND_TONES.get(each.state, _WEAK)}",
        )
        table.append(row)
    return table


def _history(events: Sequence[Event]) -> Element:
    """Routine passes are shown once, so that they do not push out what matters."""
    shown: list[Event] = []
    for event in reversed(events):
        if not (event.kind is EventKind.PASS and any(event.text == seen.text for seen in shown)):
            shown.append(event)
        if len(shown) == _MAX_EVENTS:
            break
    if not shown:
        return _tag("p", "Nothing has happened yet.", css="quiet")
    return _tag("ol", *map(_event, shown))


def _event(event: Event) -> Element:
    return _tag(
        "li",
        _tag("span", _moment(event.time_s), css="quiet"),
        _tag("span", _tag("b", event.kind.replace("-", " ")), f" {event.told}"),
    )


def _section(name: str, title: str, content: Iterable[Element]) -> Element:
    """Without content it has no children."""
    children = list(content)
    return _tag("section", *([_tag("h2", title), *children] if children else []), id=name)


def _bar(part: float, whole: float, tone: str) -> Element:
    # However little is at risk, it must be seen.
    percent = min(100.0, max(1.0, 100 * part / whole)) if part > 0 and whole > 0 else 0.0
    return _tag("div", _tag("div", style=f"width:{percent:.1f}%"), css=f"bar {tone}")


def _backend_count(count: int) -> str:
    return {0: "no backend", 1: "1 backend"}.get(count, f"{count} backends")


def _moment(time_s: float) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(time_s))
    except (OverflowError, OSError, ValueError):
        return "a wrong time"


def _tag(name: str, *content: Element | str, **attributes: object) -> Element:
    """`css` stands for `class`, and `_` in an attribute's name for `-`."""
    element = Element(name)
    for key, value in attributes.items():
        element.set("class" if key == "css" else key.replace("_", "-"), str(value))
    for part in content:
        if isinstance(part, Element):
            element.append(part)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + part
        else:
            element.text = (element.text or "") + part
    return element
