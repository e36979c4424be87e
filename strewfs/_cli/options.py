"""Arguments and options that several commands share."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import click

from dispersal.base.text import parse_duration, parse_size

T = TypeVar("T")


class _Parsed(click.ParamType[T], Generic[T]):
    def __init__(self, name: str, parse: Callable[[str], T]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> T:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _parse_rate(text: str) -> int:
    if not (rate := parse_size(text.strip().removesuffix("/s"))):
        raise ValueError("a rate must be above 0; leave the option out for no limit")
    return rate


SIZE = _Parsed("size", parse_size)
DURATION = _Parsed("duration", parse_duration)
# Completes like a path, and touches nothing: the path may be a dead mount point.
PLACE = _Parsed("path", str)
PLACE.shell_complete = click.Path().shell_complete  # type: ignore[method-assign]

volume_argument = click.argument("name", metavar="VOLUME", type=PLACE)
key_file_option = click.option(
    "--key-file",
    type=PLACE,
    envvar="STREWFS_KEY_FILE",
    help="File with the passphrase of a `key` volume.",
)
rate_option = click.option(
    "--rate",
    type=_Parsed("rate", _parse_rate),
    metavar="BYTES_PER_S",
    help="Limit the traffic to all backends together, such as 10M.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def example(*lines: str) -> str:
    """A command's epilog."""
    return "\b\nExample:\n" + "".join(f"  {line}\n" for line in lines)
