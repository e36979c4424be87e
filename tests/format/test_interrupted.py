"""Changes that the release of format 2 was killed in, after each label that it wrote.

That release made `v2-interrupted`, on a 2+1 volume with two files. In `replace-dead`, backend 0 was
away all the while.
"""

import functools
import tarfile
import tomllib
from dataclasses import replace
from itertools import combinations

import pytest

from backends.protocol import StrewfsError
from dispersal.base.layout import Layout
from dispersal.local.jobs import RunningJob
from dispersal.local.volume_file import VolumeFile
from tests.format.make_golden import GOLDEN
from tests.support.volumes import Cluster, random_bytes, read_file, write_file
from verify.changes.commands import Commands
from verify.check import verify
from verify.status.advice import advise
from verify.status.health import of_unmounted
from verify.status.record import Action, State

FILES = {f"f{number}": random_bytes(6000, number) for number in range(2)}
NEW = "memory://new"


@functools.cache
def stored():
    with tarfile.open(GOLDEN / "v2-interrupted.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def cluster_at(moment):
    cluster = Cluster(Layout("keyless", 2, 1))
    cluster.places.clear()
    cluster.world = replace(cluster.world, has_ended=lambda process: True)
    for path, data in stored().items():
        at, backend, *name = path.replace("backend-", "").split("/")
        if at == moment and name:
            cluster.place(f"memory://{backend}").objects["/".join(name)] = data
    table = tomllib.loads(stored()[f"{moment}/volume.toml"].decode())
    urls = tuple(url.replace("backend-", "memory://") for url in table["backends"])
    cluster.file = VolumeFile(bytes.fromhex(table["id"]), "keyless", urls)
    return cluster


def follow_advice(cluster):
    with cluster.open() as volume:
        status = of_unmounted(volume)
    advice = advise(status)
    is_replacing = advice.action in (Action.RESUME_REPLACE, Action.REPLACE)
    with cluster.open(write=not is_replacing) as volume:
        commands = Commands(volume, cluster.listed)
        if is_replacing:
            commands.replace(f"slot:{advice.slot}", advice.new_url or NEW)
        elif advice.action is Action.RESUME_REMOVE:
            commands.remove(advice.url)
        elif advice.action is Action.RESUME_RESHAPE:
            commands.reshape(status.k, status.m)
        elif advice.action is Action.REPAIR:
            verify(volume, "full", repair=True)
        else:
            assert advice.action is Action.MOUNT
    return status


def test_a_volume_is_not_migrated_under_a_replacement_that_is_still_at_work(tmp_path, monkeypatch):
    cluster = cluster_at("replace-01")
    with RunningJob(tmp_path, "rebuild") as job:
        job("copying", 0, 1)
        monkeypatch.setattr("os.getpid", lambda: 1)
        with pytest.raises(StrewfsError, match="earlier release is replacing"):
            cluster.open(write=True, state_directory=lambda file: tmp_path)


@pytest.mark.parametrize("is_mounted_first", [False, True])
@pytest.mark.parametrize("moment", sorted({path.partition("/")[0] for path in stored()}))
def test_it_opens_whole_and_the_advice_of_status_finishes_it(moment, is_mounted_first):
    cluster, files = cluster_at(moment), dict(FILES)
    cluster.place("memory://0").offline = "dead" in moment
    with cluster.open(write=is_mounted_first) as volume:
        assert {name: read_file(volume, name) for name in files} == files
        if is_mounted_first:
            write_file(volume, "later", files.setdefault("later", b"in format 3"))
    *_, status = (follow_advice(cluster) for _ in range(3))
    assert (status.state, status.changes, status.can_lose) == (State.HEALTHY, (), status.m)
    for lost in combinations([each.url for each in status.backends], status.m):
        for url, place in cluster.places.items():
            place.offline = url in lost or url not in [each.url for each in status.backends]
        with cluster.open() as volume:
            assert not volume.configuration.is_converted
            assert {name: read_file(volume, name) for name in files} == files
