"""Which branches of the volume's control side the stories reach."""

import contextlib
from pathlib import Path

import coverage

_REPOSITORY = Path(__file__).resolve().parents[2]
PACKAGES = (
    "dispersal/members",
    "dispersal/commits",
    "dispersal/upkeep",
    "dispersal/admin",
    "verify/repair",
)


def _measurer(directory, **options):
    return coverage.Coverage(
        data_file=str(Path(directory) / "reach"),
        branch=True,
        concurrency="greenlet",
        include=[f"{_REPOSITORY / package}/*" for package in PACKAGES],
        config_file=False,
        **options,
    )


@contextlib.contextmanager
def measuring(directory):
    """Leaves what it finds in `directory`. With None, nothing is measured."""
    if directory is None:
        yield
        return
    measurer = _measurer(directory, data_suffix=True)
    with measurer.collect():
        yield
    measurer.save()


def report(directory):
    """Yields lines: each line of the source with a way on that no story took, then the shares."""
    measurer, shares = _measurer(directory), []
    measurer.combine([directory])
    for package in PACKAGES:
        total = taken = 0
        for path in sorted((_REPOSITORY / package).glob("*.py")):
            lines = path.read_text().splitlines()
            for number, (ways, ways_taken) in sorted(measurer.branch_stats(str(path)).items()):
                total, taken = total + ways, taken + ways_taken
                if ways_taken < ways:
                    where = f"{path.relative_to(_REPOSITORY)}:{number}"
                    yield f"{where}: {ways_taken} of {ways}: {lines[number - 1].strip()}"
        shares.append((package, taken, total))
    shares.append(("all", sum(each[1] for each in shares), sum(each[2] for each in shares)))
    for name, taken, total in shares:
        yield f"{name}: {taken} of {total} branches, {taken / total:.1%}"
