"""Mounts over a real S3 server and over real storage nodes."""

import errno
import os
import shutil
import signal

import pytest

from backends.locate import open_backend
from tests.mounted.test_crashes import kill_under_load
from tests.support.mounts import Site, eventually
from tests.support.nodes import node_processes
from tests.support.proxy import FaultProxy, s3_error
from tests.support.s3 import READER, WRITER, s3, s3_server  # noqa: F401
from tests.support.stores import SERVERS, use_server  # noqa: F401
from tests.support.volumes import random_bytes

DATA = random_bytes(10 << 20)


@pytest.fixture
def server(s3):  # noqa: F811
    return s3


@pytest.fixture(params=["buckets", "mixed", "nodes"])
def remote(request, tmp_path):
    if request.param == "nodes":
        with node_processes(tmp_path) as nodes, Site(tmp_path / "host", nodes.urls) as site:
            yield site.create()
        return
    server = request.getfixturevalue("server")
    urls = [server.new_bucket() for _ in range(6 if request.param == "buckets" else 3)]
    with Site(tmp_path, urls + [tmp_path / f"d{n}" for n in range(6 - len(urls))]) as site:
        yield site.create()


def damage(site, count):
    """Lose the fragments of data on the first backends."""
    for url in site.backends[:count]:
        backend = open_backend(str(url))
        for entry in backend.list("stripes/"):
            backend.delete(entry.name)
        backend.close()


def test_files_survive_damage_repair_and_kills(remote, long):
    remote.mount()
    (remote.path / "file").write_bytes(DATA)
    (remote.path / "gone").write_bytes(DATA[::-1])
    (remote.path / "gone").unlink()
    remote.run("gc", remote.file)
    remote.unmount()
    damage(remote, 2)
    assert remote.status()["state"] == "degraded"
    assert remote.verify("--level", "signatures", expect=4)["files_at_risk"] == ["/file"]
    remote.verify("--repair", expect=1)
    remote.verify("--level", "challenge")
    shutil.rmtree(remote.state)
    remote.mount()
    assert (remote.path / "file").read_bytes() == DATA
    remote.unmount()
    kill_under_load(remote, 20 if long else 2)


def test_no_program_notices_that_a_tenth_of_the_requests_fail(server, tmp_path):
    with FaultProxy(server.port, seed=3) as proxy:
        urls = [server.new_bucket(endpoint=proxy.endpoint) for _ in range(6)]
        with Site(tmp_path, urls) as site:
            site.create()
            proxy.failure_rate = 0.1
            site.mount()
            for number in range(10):
                with (site.path / str(number)).open("wb") as file:
                    file.write(DATA[number << 20 :][: 1 << 20])
                    file.flush()
                    os.fsync(file.fileno())
            site.unmount()
            shutil.rmtree(site.state)
            site.mount()
            assert b"".join((site.path / str(n)).read_bytes() for n in range(10)) == DATA
            site.unmount()
            assert proxy.injected_count > 20
            proxy.failure_rate = 0
            site.verify("--level", "full")


def test_a_second_writer_is_refused_and_a_frozen_one_cannot_commit(server, tmp_path):
    urls = [server.new_bucket() for _ in range(6)]
    with Site(tmp_path / "one", urls) as first, Site(tmp_path / "two", urls) as second:
        first.create().mount()
        second.run("attach", second.file, *urls)
        assert "in use for writing" in second.mount(expect=1).stderr
        (frozen,) = first.pids()
        os.kill(frozen, signal.SIGSTOP)
        second.mount("--take-over")
        (second.path / "second").write_text("2")
        os.kill(frozen, signal.SIGCONT)
        with pytest.raises(OSError) as refusal, (first.path / "first").open("wb") as file:
            os.fsync(file.fileno())
        assert refusal.value.errno in (errno.EIO, errno.EROFS)
        assert "another writer" in first.status()["reason"]
        assert "--force" in first.run("unmount", first.path, expect=1).stderr
        said = first.run("unmount", "--force", first.path, expect=1).stderr
        assert "is unmounted" in said and "another writer" in said and "unmount it" not in said
        assert not os.path.ismount(first.path)
        second.remount()
        assert os.listdir(second.path) == ["second"]


def test_a_follower_needs_only_read_credentials_and_no_secret_is_shown(server, tmp_path):
    urls = [server.new_bucket() for _ in range(6)]
    with (
        Site(tmp_path / "writer", urls) as writer,
        Site(tmp_path / "reader", urls, server.environment(READER)) as reader,
    ):
        writer.create().mount()
        reader.run("attach", reader.file, *urls)
        reader.mount("-o", "ro")
        (writer.path / "draft").write_bytes(DATA)
        (writer.path / "draft").rename(writer.path / "file")
        eventually((reader.path / "file").exists)
        assert (reader.path / "file").read_bytes() == DATA
        assert all(backend["puts"] == 0 for backend in reader.status()["backends"])
        shown = writer.file.read_text() + writer.log() + str(writer.status())
        assert server.environment()["AWS_SECRET_ACCESS_KEY"] not in shown


def test_one_volume_on_minio_and_garage_survives_the_loss_of_either(use_server, tmp_path):  # noqa: F811
    servers = {name: use_server(name) for name in ("minio", "garage")}
    (credentials := tmp_path / "credentials").write_text(
        "".join(
            "[{}]\naws_access_key_id = {}\naws_secret_access_key = {}\n".format(
                name, *each.keys[WRITER]
            )
            for name, each in servers.items()
        )
    )
    with FaultProxy(servers["minio"].port) as one, FaultProxy(servers["garage"].port) as other:
        urls = [
            servers[name].new_bucket(endpoint=proxy.endpoint, profile=name)
            for name, proxy in [("minio", one), ("garage", other)] * 2
        ]
        backends = [*urls, tmp_path / "d4", tmp_path / "d5"]
        with Site(tmp_path, backends, {"AWS_SHARED_CREDENTIALS_FILE": credentials}) as site:
            site.create().mount()
            (site.path / "file").write_bytes(DATA)
            (site.path / "gone").write_bytes(DATA[::-1])
            site.remount()
            (site.path / "gone").unlink()
            site.unmount()
            site.run("gc", site.file)
            assert site.verify("--level", "full")["stored_bytes"] < 1.6 * len(DATA)
            for lost in (one, other):
                lost.rule = lambda request: s3_error(404, "NoSuchBucket")
                shutil.rmtree(site.state)
                site.mount("-o", "ro")
                assert (site.path / "file").read_bytes() == DATA
                site.unmount()
                lost.rule = None


@pytest.mark.parametrize("name", SERVERS)
def test_the_store_level_finds_a_bit_flipped_in_the_servers_files(use_server, name, tmp_path, long):  # noqa: F811
    if name == "seaweedfs" and not long:
        pytest.skip("SeaweedFS stalls on each read of a rotten object; run with --long")
    server = use_server(name)
    with Site(tmp_path, [server.new_bucket() for _ in range(3)]) as site:
        site.create().mount()
        (site.path / "file").write_bytes(DATA)
        site.unmount()
        report = site.verify("--level", "store")
        assert report["coverage"] == 1 and report["bytes_read"] < len(DATA) / 50
        backend = open_backend(site.backends[0])
        victim = max(backend.list("stripes/"), key=lambda entry: entry.size_bytes).name
        server.flip_stored_bit(bytes(backend.get(victim, 1_500_000, 32).data))
        assert victim in site.run("verify", site.file, "--level=store", "--repair", expect=1).stdout
        site.verify("--level", "full")
