"""The options of `mount`, each on a real mount, and the ways to name what `unmount` ends."""

import json
import os
import shutil
import socket
import subprocess
import time
import urllib.request

import pytest

from fsmount.daemon.mount_options import parse_options
from tests.support.mounts import COMMAND, Site, environment, eventually


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("sleep=soon", "sleep: 'soon' is not a duration"),
        ("upload=fast", "upload: 'fast' is not a size"),
        ("disk_cache", "write disk_cache=VALUE"),
        ("noskip=1", "noskip takes no value"),
        ("metrics=9420", "metrics: write HOST:PORT"),
        ("show_files", "add metrics="),
        ("ro,on_damage=true", "needs a mount for writing"),
        ("disk-cache=1G", "did you mean disk_cache"),
    ],
)
def test_a_bad_option_is_named_with_the_way_out(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_options((text,))


def test_values_are_read_with_their_units():
    options = parse_options(("upload=2M/s,download=1k,sleep=20m,metrics=[::1]:80,sync,async",))
    assert (options.upload_bytes_per_s, options.download_bytes_per_s) == (2 << 20, 1024)
    assert (options.sleep_s, options.metrics, options.kernel_flags) == (
        1200,
        ("::1", 80),
        {"async"},
    )


def put(path, data):
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def test_noskip_writes_known_pages_again_and_upload_holds_that_back(mounted):
    data = os.urandom(2 << 20)
    put(mounted.path / "a", data)
    mounted.remount("-o", "noskip,upload=2MiB")
    before, started = set(mounted.objects()), time.monotonic()
    put(mounted.path / "b", data)
    # With parity that is 3 MiB. Only a limit that does nothing could make it this quick.
    assert time.monotonic() - started > 0.5
    assert sum(path.stat().st_size for path in set(mounted.objects()) - before) > 3 << 20


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def fetch(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
        return answer.read().decode()


def test_the_mount_itself_tells_of_a_backend_that_goes_away(site):
    port, told, program = free_port(), site.root / "told", site.root / "tell me"
    program.write_text(f"#!/bin/sh\ncat > {told}.new && mv {told}.new {told}\n")
    program.chmod(0o755)
    site.mount("-o", f"metrics=127.0.0.1:{port},on_damage=./tell me", cwd=site.root)
    assert "healthy" in fetch(port, "/").lower()
    with Site(site.root / "other") as other:
        options = ("-o", f"ro,metrics=127.0.0.1:{port}")
        refused = other.run("mount", site.file, other.path, *options, expect=1)
        assert f"127.0.0.1:{port}" in refused.stderr and not os.path.ismount(other.path)
    shutil.rmtree(site.backends[2])
    put(site.path / "f", b"x")
    eventually(told.exists)
    assert str(site.backends[2]) in json.dumps(json.loads(told.read_text()))
    assert f'strewfs_backend_up{{backend="{site.backends[2]}",slot="2"}} 0' in fetch(
        port, "/metrics"
    )


def test_a_sleeping_mount_answers_from_the_catalog_and_wakes_for_a_write(site):
    def requests():
        lines = fetch(port, "/metrics").splitlines()
        return [line for line in lines if line.startswith("strewfs_backend_requests_total")]

    site.mount("-o", f"sleep=1s,metrics=127.0.0.1:{(port := free_port())}")
    put(site.path / "f", b"x")
    eventually(lambda: site.log().rfind("asleep") > site.log().rfind("awake"))
    before = requests()
    for _ in range(7):
        assert [path.stat().st_size for path in site.path.iterdir()] == [1]
        assert os.statvfs(site.path).f_bavail
        time.sleep(0.5)
    assert before and requests() == before
    (site.path / "g").write_bytes(b"y")
    eventually(lambda: site.log().count("awake") and requests() != before)


def test_a_mount_follows_the_snapshot_schedule(mounted):
    with open(mounted.path / "f", "wb", buffering=0) as file:
        file.write(b"still open")
        mounted.run("snapshot", "schedule", mounted.file, "--every", "1h", "--keep", "1")
        (taken,) = eventually(lambda: list((mounted.path / ".snapshots").iterdir()))
        assert (taken / "f").read_bytes() == b"still open"


def test_unmount_takes_a_volume_unless_that_leaves_doubt(mounted):
    (second := mounted.root / "second").mkdir()
    mounted.run("mount", mounted.file, second, "-o", "ro")
    assert str(second) in mounted.run("unmount", mounted.file, expect=1).stderr
    mounted.run("unmount", second)
    mounted.run("unmount", mounted.file)
    assert not os.path.ismount(mounted.path)
    assert "is not mounted" in mounted.run("unmount", mounted.file, expect=1).stderr
    assert "no volume is mounted on" in mounted.run("unmount", "nothing", expect=1).stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="a bind mount needs root")
def test_unmount_says_why_it_waits_while_a_bind_mount_keeps_the_volume(mounted):
    (bound := mounted.root / "bound").mkdir()
    subprocess.run(["mount", "--bind", mounted.path, bound], check=True)
    command, env = [*COMMAND, "unmount", mounted.path], environment(**mounted.env)
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as unmount:
        said = unmount.stderr.readline()
        subprocess.run(["umount", bound], check=True)
    assert "waiting for process" in said and "bind mount" in said and unmount.returncode == 0


def test_accepting_a_loss_lists_the_files_that_cannot_be_given_back(mounted):
    put(mounted.path / "kept", b"small")
    put(mounted.path / "large", os.urandom(6 << 20))
    mounted.unmount()
    for path in mounted.objects():
        if path.stat().st_size > 1 << 20:
            path.unlink()
    said = mounted.mount("--accept-loss").stderr
    assert "cannot be given back" in said and "large" in said and "kept" not in said
    assert (mounted.path / "kept").read_bytes() == b"small"
