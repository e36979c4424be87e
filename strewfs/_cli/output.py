"""Results go to standard output; progress and warnings to standard error."""

import contextlib
import json
import re
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click

from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable, size_text

WIDTH = 79
# What must stay on one line, to be copied: a command, with any comment after it; anything in
# quotes; a path or URL, which may hold spaces and so runs up to the next punctuation; a word.
_UNBROKEN = re.compile(
    r"""\ *(?: strewfs\ [a-z].*
             | [(]?([`'"]).*?\1\S*
             | \S*/(?!s\b).*?(?:[,;:.](?=\ )|$)
             | \S+ )""",
    re.VERBOSE,
)


def say(text: str, indent: str = "") -> None:
    """Folded on a terminal. In a pipe each line stays whole, for grep."""
    for line in text.split("\n"):
        margin = line[: len(line) - len(line.lstrip(" "))]
        if sys.stdout.isatty():
            width = min(WIDTH, shutil.get_terminal_size().columns - 1)
            line = fold(line, width, indent or margin)
        click.echo(line)


def fold(line: str, width: int, indent: str) -> str:
    """Breaks between words, and never inside a command or a path, however long that is."""
    lines = [""]
    for piece in (match[0] for match in _UNBROKEN.finditer(line)):
        # A title in the margin keeps its first words beside it.
        if len(lines[-1]) > len(indent) and len(lines[-1]) + len(piece) > width:
            lines.append(indent + piece.lstrip(" "))
        else:
            lines[-1] += piece
    return "\n".join(lines)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Never folded, so put what may be long in the last column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def warn(text: str) -> None:
    click.echo(f"strewfs: warning: {printable(text)}", err=True)


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, indent=2))


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(bar_width=None),
        rich.TextColumn("{task.fields[amount]}"),
        rich.TextColumn("{task.fields[rate]}"),
        rich.TimeRemainingColumn(compact=True),
    )
    with rich.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        tasks: dict[str, rich.TaskID] = {}

        def progress(task: str, done_bytes: int, total_bytes: int) -> None:
            if task not in tasks:
                for old in tasks.values():
                    bar.remove_task(old)
                tasks.clear()
                tasks[task] = bar.add_task(task, total=None, amount="", rate="")
            amount = f"{size_text(done_bytes)} of {size_text(total_bytes)}" * (total_bytes >= 1024)
            bar.update(tasks[task], completed=done_bytes, total=total_bytes or None, amount=amount)
            if amount and (speed := bar.tasks[0].speed) is not None:
                bar.update(tasks[task], rate=f"{size_text(speed)}/s")

        yield progress
