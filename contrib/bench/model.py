"""What suites are made of, and what they measure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

MIB = 1 << 20


@dataclass(frozen=True)
class Figure:
    row: str
    value: float
    # More is better in units that end in "/s", and less in others.
    unit: str


@dataclass(frozen=True)
class Target:
    """`system` is at least `factor` times as good as `peer`."""

    factor: float
    peer: str
    label: str = ""
    system: str = "strewfs"


@dataclass(frozen=True)
class Bound:
    """`system`'s own figure is under `limit`, or with `least` no less than it."""

    limit: float
    least: bool = False
    label: str = ""
    system: str = "strewfs"


Targets = Mapping[str, Sequence[Target | Bound]]


@dataclass(frozen=True)
class Workload:
    name: str
    # Is given a mounted, empty system.
    run: Callable[[Any], Iterator[Figure]]
    # Empty for all of the suite's.
    systems: Sequence[str] = ()


@dataclass
class Bench:
    """What the trials of one suite share."""

    folder: Path
    scale: float
    mount_options: str
    profile: Path | None
    stack: ExitStack = field(default_factory=ExitStack)
    _shared: dict[object, Any] = field(default_factory=dict)

    def count(self, full: int, least: int = 4) -> int:
        return max(least, round(full * self.scale))

    def size(self, full_mib: int) -> int:
        return self.count(full_mib) * MIB

    def shared(self, make: Callable[["Bench"], AbstractContextManager[Any]]) -> Any:
        """Made when first asked for, and kept until the suite ends."""
        if make not in self._shared:
            self._shared[make] = self.stack.enter_context(make(self))
        return self._shared[make]


@dataclass(frozen=True)
class Suite:
    systems: Mapping[str, Callable[[Bench, Path], Any]]
    workloads: Sequence[Workload]
    targets: Targets
    runs: int = 3
    timeout_s: int = 300


@dataclass
class Results:
    name: str
    targets: Targets
    systems: list[str] = field(default_factory=list)
    # By row, then by system.
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def add(self, system: str, figure: Figure) -> None:
        self.units[figure.row] = figure.unit
        self.samples.setdefault(figure.row, {}).setdefault(system, []).append(figure.value)
