"""docs/format.md is enough to read what strewfs writes today."""

import ast
import random
import subprocess
import sys
from pathlib import Path

import pytest

from dispersal.admin import snapshots
from dispersal.base.layout import Layout
from dispersal.catalog.database import Database
from tests.format import reader
from tests.support.volumes import LAYOUTS, PASSPHRASE, Cluster, random_bytes, write_file

OLD = random_bytes(1_100_000) + b"compressible" * 9000 + bytes(200_000) + b"end\0\0"
EVERY_LAYOUT = LAYOUTS | {
    "binary-7,3,4": (Layout("perfect", 1, 3, t=2, binary=True), 6),
    "binary-7,4,3": (Layout("perfect", 1, 2, t=3, binary=True), 6),
    "binary-15,5,7": (Layout("perfect", 1, 9, t=4, binary=True), 14),
}


def fewest_directories(cluster, layout, root):
    """Leaves out as many backends as any volume of this layout can spare."""
    count = len(cluster.backends)
    kept = random.Random(count).sample(range(count), max(1, count - layout.spare))
    for slot in kept:
        for name, data in cluster.backends[slot].objects.items():
            (path := root / str(slot) / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    return [root / str(slot) for slot in kept]


@pytest.mark.parametrize("name", EVERY_LAYOUT)
def test_reader_recovers_a_file_from_a_checkpoint_and_later_commits(name, tmp_path):
    layout, count = EVERY_LAYOUT[name]
    cluster = Cluster(layout, count, compress=True)
    start = 1_000_000 if layout.binary else 0
    with cluster.open(write=True) as volume:
        write_file(volume, "d/file", OLD[start:])
        snapshots.create(volume, b"before")
        volume.writer.cleaner.collect()
    with cluster.open(write=True) as volume:
        write_file(volume, "d/file", b"changed", 70_000)
    found = reader.Reader(fewest_directories(cluster, layout, tmp_path), PASSPHRASE)
    assert found.checkpoint
    assert len(found.commits) >= 3
    assert found.read(b"d/file", b"before") == OLD[start:]
    assert found.read(b"d/file") == OLD[start:][:70_000] + b"changed" + OLD[start:][70_007:]


def test_reader_runs_alone_on_a_volume_with_no_checkpoint(tmp_path):
    cluster = Cluster()
    with cluster.open(write=True) as volume:
        write_file(volume, "file", OLD)
        assert volume.catalog.checkpoint is None
    directories = fewest_directories(cluster, LAYOUTS["keyless"][0], tmp_path)
    assert len(directories) == 4
    command = [sys.executable, "-I", reader.__file__, "file", *directories]
    assert subprocess.check_output(command) == OLD


def test_reader_imports_none_of_our_packages():
    nodes = list(ast.walk(ast.parse(Path(reader.__file__).read_text())))
    modules = [node.module or "tests" for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    ours = {"strewfs", "fsmount", "verify", "dispersal", "backends", "tests", "zfec"}
    assert "apsw" in modules
    assert not ours & {module.partition(".")[0] for module in modules}


def test_manual_and_reader_list_every_table_and_column_in_order():
    manual = (Path(__file__).parents[2] / "docs/format.md").read_text()
    database = Database.empty()
    tables = [row[0] for row in database.rows("SELECT name FROM sqlite_schema WHERE type='table'")]
    assert set(tables) == set(reader.TABLES)
    for table in (table for table in tables if not table.startswith("old_")):
        columns = database.rows("SELECT name, pk FROM pragma_table_info(?)", (table,))
        listed = ", ".join(f"**{name}**" if is_key else name for name, is_key in columns)
        assert f"| `{table}` | {listed} |" in manual
    database.close()
