"""Results go to standard output; progress and warnings to standard error."""

import contextlib
import json
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import click

from dispersal.base.progress import Progress, no_progress
from dispersal.base.text import printable, size_text

WIDTH = 79


def say(text: str, indent: str = "") -> None:
    """Folded on a terminal. In a pipe each line stays whole, for grep."""
    for line in text.split("\n"):
        margin = line[: len(line) - len(line.lstrip(" "))]
        if sys.stdout.isatty() and len(line) > WIDTH:
            line = textwrap.fill(
                line,
                WIDTH,
                subsequent_indent=indent or margin,
                break_long_words=False,
                break_on_hyphens=False,
            )
        click.echo(line)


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
                tasks[task] = bar.add_task(task, total=None, amount="")
            amount = f"{size_text(done_bytes)} of {size_text(total_bytes)}" * (total_bytes >= 1024)
            bar.update(tasks[task], completed=done_bytes, total=total_bytes or None, amount=amount)

        yield progress
