"""Results go to standard output; progress and warnings to standard error."""

import contextlib
import json
import re
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable, size_text

if TYPE_CHECKING:
    import rich.progress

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


def warn(text: str) -> None:
    click.echo(f"strewfs: warning: {printable(text)}", err=True)


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, indent=2))


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """On a terminal. It appears at the first report, so a prompt before that is left alone."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    with contextlib.closing(_Bar()) as bar:
        yield bar


class _Bar:
    def __init__(self) -> None:
        self._display: rich.progress.Progress | None = None

    def __call__(self, task: str, done_bytes: int, total_bytes: int) -> None:
        display = self._display = self._display or _start_display()
        if not display.tasks or display.tasks[0].description != task:
            for old in display.task_ids:
                display.remove_task(old)
            display.add_task(task, total=None, amount="")
        (shown,) = display.tasks
        amount = f"{size_text(done_bytes)} of {size_text(total_bytes)}" * (total_bytes >= 1024)
        display.update(shown.id, completed=done_bytes, total=total_bytes or None)
        if amount and shown.speed is not None:
            amount += f" {size_text(shown.speed)}/s"
        display.update(shown.id, amount=amount)

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()


def _start_display() -> "rich.progress.Progress":
    from rich import progress as rich
    from rich.console import Console

    display = rich.Progress(
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(bar_width=None),
        rich.TextColumn("{task.fields[amount]}"),
        rich.TimeRemainingColumn(compact=True),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    display.start()
    return display
