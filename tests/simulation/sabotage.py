"""Each of these takes one safeguard out of the volume, and the simulation must then fail.

A sabotage edits the text of one function, so it raises once that text has changed. The seeds are
recorded by: contrib/simulate --find-seeds
"""

import contextlib
import inspect
import json
import pkgutil
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest

SEEDS = Path(__file__).with_name("sabotage_seeds.json")
_LOSS = ("durability", "rollback", "fence", "fork", "read")


@dataclass(frozen=True)
class Edit:
    function: str
    # What is replaced, in which any run of white space stands for any other. None is the body.
    old: str | None
    new: str


@dataclass(frozen=True)
class Sabotage:
    # The groups of steps without which no story can catch it, and the oracles that should.
    groups: tuple[str, ...]
    oracles: tuple[str, ...]
    edits: tuple[Edit, ...]


def _sabotage(groups, oracles, *edits):
    return Sabotage(tuple(groups), tuple(oracles), tuple(Edit(*each) for each in edits))


ALL = {}


def recorded_seeds():
    return json.loads(SEEDS.read_text())


@contextlib.contextmanager
def applied(name):
    """With None, nothing is changed."""
    with pytest.MonkeyPatch.context() as patch:
        for edit in ALL[name].edits if name else ():
            target = pkgutil.resolve_name(edit.function)
            function = inspect.unwrap(target.fget if isinstance(target, property) else target)
            function = getattr(function, "__func__", function)
            patch.setattr(function, "__code__", _edited(function, edit))
        yield


def _edited(function, edit):
    source = textwrap.dedent(inspect.getsource(function))
    if edit.old is None:
        head = re.match(r".*?\)( -> [^\n]*)?:\n", source[source.index("def ") :], re.DOTALL)
        source = f"{head[0]}    {edit.new}\n"
    else:
        pattern = r"\s+".join(map(re.escape, edit.old.split()))
        source, count = re.subn(pattern, lambda match: edit.new, source)
        if not count:
            raise LookupError(f"{edit.function} no longer has {edit.old!r}; edit {__file__}")
    module = compile(source, f"<sabotaged {edit.function}>", "exec")
    return next(
        code for code in module.co_consts if getattr(code, "co_name", "") == function.__name__
    )
