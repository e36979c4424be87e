"""What the commands refuse, and what they promise to scripts."""

import json
import re
import shutil
from pathlib import Path

import click
import pytest

from fsmount.daemon.mount_options import parse_options
from strewfs._cli import main
from tests.support.mounts import Site, strewfs


def everything(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("new.toml a b d0", "belongs to another volume"),
        ("new.toml a b ./a/", "same place"),
        ("new.toml a b link", "same place"),
        ("new.toml a b a/inner", "one inside the other"),
        ("volume.toml a b c", "exists"),
        ("new.toml a b c d e -k 4 -m 2", "needs 6 backends"),
        ("new.toml a", "--single-provider"),
        ("new.toml a b no/such/parent", "does not exist"),
        ("new.toml a b volume.toml", "not a directory"),
        ("new.toml a b ftp://host/c", "unknown kind"),
        ("new.toml a b c --page-size 2MiB", "page size"),
        ("new.toml a b c --secrecy key", "--key-file"),
    ],
)
def test_create_refuses_and_touches_nothing(site, arguments, complaint):
    (site.root / "link").symlink_to("a")
    before = everything(site.root)
    assert complaint in site.run("create", *arguments.split(), cwd=site.root, expect=1).stderr
    assert everything(site.root) == before


def test_create_warns_of_a_shared_device_and_a_bare_name_finds_the_volume(tmp_path):
    assert "share a device" in strewfs("create", "photos", *"abc", cwd=tmp_path).stderr
    status = json.loads(strewfs("status", "photos", "--json").stdout)
    assert (status["k"], status["m"], status["state"], status["can_lose"]) == (2, 1, "healthy", 1)


def test_mount_refuses_to_hide_what_it_needs_or_to_write_twice(mounted):
    (elsewhere := mounted.root / "elsewhere").mkdir()
    assert "already mounted" in mounted.run("mount", mounted.file, elsewhere, expect=1).stderr
    mounted.unmount()
    for target, complaint in [
        (mounted.backends[0], "would hide the backend"),
        (mounted.root, "would hide"),
        (mounted.state, "would hide the state directory"),
        (mounted.backends[0] / "commits", "lies inside"),
        (mounted.root / "absent", "not a directory"),
    ]:
        assert complaint in mounted.run("mount", mounted.file, target, expect=1).stderr
    assert "no volume is mounted" in mounted.run("unmount", mounted.path, expect=1).stderr


def test_a_busy_mount_is_left_mounted(mounted):
    with (mounted.path / "file").open("w"):
        assert "fuser" in mounted.run("unmount", mounted.path, expect=1).stderr
    mounted.unmount()
    assert mounted.pids() == []


def test_odd_characters_in_paths_reach_the_mount_table_and_come_back(tmp_path):
    with Site(tmp_path / 'a, "b"\\ é') as site:
        site.create().mount()
        assert json.loads(site.run("status", site.path, "--json").stdout)["mounted"]
        site.unmount()


def test_status_has_the_promised_keys_in_every_state(mounted):
    keys = {"state", "k", "m", "mounted", "pid", "kernel", "can_lose", "backends"}
    keys |= {"logical_bytes", "stored_bytes", "pages_written", "pages_skipped"}
    (mounted.path / "file").write_bytes(b"x" * 1000)
    status = mounted.status()
    assert (status["pid"], status["logical_bytes"]) == (*mounted.pids(), 1000)
    mounted.unmount()
    for lost, state in enumerate(["healthy", "degraded", "read-only", "lost"]):
        assert (status := mounted.status()).keys() >= keys
        assert (status["state"], status["can_lose"]) == (state, max(0, 2 - lost))
        assert [each["state"] for each in status["backends"]].count("offline") == lost
        assert state in mounted.run("status", mounted.file).stdout
        shutil.rmtree(mounted.backends[lost])


def test_the_passphrase_can_be_changed_and_a_wrong_one_gives_one_line(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.write_bytes(b"\xef\xbb\xbfold words\r\n")
    new.write_text("new words\n")
    with Site(tmp_path) as site:
        site.create("--secrecy", "key", "--key-file", old)
        old.write_text("old words")
        site.run("passphrase", site.file, "--key-file", old, "--new-key-file", new)
        refusal = site.mount("--key-file", old, expect=1).stderr
        assert "wrong passphrase" in refusal and refusal.count("\n") == 1
        site.mount("-o", f"key_file={new}")
        site.unmount()


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("status nowhere", 1),
        ("status", 2),
        ("mount nowhere /mnt -o nosrcub", 2),
        ("verify nowhere", 8),
        ("verify nowhere --level deep", 16),
        ("scrub nowhere --once", 8),
        ("audit", 16),
        ("frobnicate", 2),
    ],
)
def test_exit_codes(arguments, code):
    done = strewfs(*arguments.split(), expect=code)
    assert done.stderr and not done.stdout


def test_mount_options():
    options = parse_options(
        ("defaults,_netdev,nofail,x-systemd.automount,suid", "cache=1.5G,nosuid")
    )
    assert (options.cache_bytes, options.kernel_flags) == (3 << 29, {"nosuid"})
    with pytest.raises(ValueError, match="did you mean noscrub"):
        parse_options(("nosrcub",))


def test_every_command_has_an_example():
    context = click.Context(main.strewfs)
    commands = [
        main.strewfs.get_command(context, name) for name in main.strewfs.list_commands(context)
    ]
    commands += [each for group in commands for each in getattr(group, "commands", {}).values()]
    assert [each.name for each in commands if "strewfs " not in (each.epilog or "")] == []


def test_a_new_backend_may_lie_neither_on_the_volume_nor_in_another_backend(mounted):
    for place, complaint in [
        (mounted.path / "inside", "on the volume itself"),
        (mounted.backends[0] / "inside", "one inside the other"),
        (mounted.backends[0], "already a backend"),
    ]:
        assert complaint in mounted.run("backend", "add", mounted.file, place, expect=1).stderr
    assert len(mounted.status()["backends"]) == 6


def test_a_catalog_beyond_recovery_is_damage_and_nothing_is_changed(site):
    for path in site.objects([backend / "commits" for backend in site.backends[:3]]):
        path.write_bytes(bytes(path.stat().st_size))
    before = [everything(backend) for backend in site.backends]
    report = site.verify("--repair", expect=4)
    assert (report["files_lost"], report["damaged"][0]["object"]) == (["/"], "catalog")
    assert [everything(backend) for backend in site.backends] == before
    assert "no commit can be recovered" in site.mount(expect=1).stderr
    assert site.status()["state"] == "lost"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("create new.toml a b c --key-file key", "add --secrecy key"),
        ("create new.toml gdrive:photos b2:bucket ann@nas:backup", "./gdrive:photos"),
        ("create new.toml a b s3:/bucket", "rclone or ssh remote"),
        ("create ./d0 a b c", "the volume's name comes first"),
        ("backend add volume.toml nas:backup", "rclone or ssh remote"),
        ("backend replace volume.toml new d3", "is not a backend"),
        ("backend replace volume.toml d33 d4", "is not a backend"),
        ("backend replace volume.toml d3 new --rate 0", "above 0"),
        ("passphrase volume.toml", "--secrecy key"),
    ],
)
def test_a_slip_is_refused_and_touches_no_backend(site, arguments, complaint):
    shutil.rmtree(site.backends[3])
    site.backends[3].mkdir()
    (site.root / "key").write_text("words")

    def outside_state():
        return {p: v for p, v in everything(site.root).items() if not p.is_relative_to(site.state)}

    before = outside_state()
    done = site.run(*arguments.split(), cwd=site.root, expect=None)
    assert done.returncode and complaint in done.stderr
    assert outside_state() == before


def test_create_warns_where_the_name_may_be_a_backend_and_list_shows_it(tmp_path):
    (tmp_path / "d1").mkdir()
    done = strewfs("create", "d1", "d2", "d3", cwd=tmp_path)
    assert "also a directory" in done.stderr
    # Other tests' mounts are listed too, by their files' paths.
    listed = json.loads(strewfs("list", "--json").stdout)["volumes"]
    (known,) = (each for each in listed if not each["name"].startswith("/"))
    assert (known["name"], known["mountpoints"]) == ("d1", []) and known["id"] in done.stdout
    Path(known["file"]).with_stem("broken").write_text("id =")
    rows = strewfs("list").stdout.splitlines()[1:]
    assert [row.split()[0] for row in rows if row[0] not in "/ "] == ["broken", "d1"]


def test_status_check_tells_cron_the_state_and_history_keeps_the_outage(site):
    for lost, code in enumerate([0, 1, 2, 2]):
        site.run("status", site.file, "--check", expect=code)
        shutil.rmtree(site.backends[lost])
    site.run("status", "nowhere", "--check", expect=3)
    site.run("status", "--check", expect=3)
    events = json.loads(site.run("history", site.file, "--json").stdout)["events"]
    assert [(each["kind"], each["slot"]) for each in events][:2] == [("outage", 0), ("outage", 1)]
    assert site.run("history", site.file).stdout.count(f"{site.backends[0]}") == 1


def test_a_mount_is_found_from_another_state_directory_and_not_by_a_copy(mounted):
    mounted.run("snapshot", "create", mounted.file, "keep")
    with Site(mounted.root / "copy") as copy:
        seen = json.loads(copy.run("status", mounted.file, "--json").stdout)
        assert (seen["mounted"], seen["mountpoint"]) == (True, str(mounted.path))
        # Other tests' mounts are listed too.
        listed = json.loads(copy.run("list", "--json").stdout)["volumes"]
        assert [each["mountpoints"] for each in listed].count([str(mounted.path)]) == 1
        mounted.unmount()
        for original, backend in zip(mounted.backends, copy.backends, strict=True):
            shutil.copytree(original, backend)
        mounted.run("attach", copy.file, *copy.backends)
        mounted.mount()
        mounted.run("snapshot", "delete", copy.file, "keep", expect=None)
        assert (mounted.path / ".snapshots/keep").is_dir()


def test_no_backend_is_made_where_it_would_be_erased_with_something_else(tmp_path, monkeypatch):
    monkeypatch.setenv("STREWFS_STATE_DIR", str(tmp_path / "state"))
    strewfs("create", "ours.toml", *"abc", cwd=tmp_path)
    for place, why in (("state/d", "state directory"), ("a/d", "one inside the other")):
        for command in (("create", "new.toml", "x", "y"), ("backend", "add", "ours.toml")):
            assert why in strewfs(*command, place, cwd=tmp_path, expect=1).stderr
            assert not (tmp_path / place).exists()


def test_attach_says_when_it_takes_the_places_for_a_copy(tmp_path):
    strewfs("create", "ours.toml", *"abc", cwd=tmp_path)
    assert "a copy" not in strewfs("attach", "ours.toml", *"cba", cwd=tmp_path).stderr
    for disk, copy in zip("abc", "xyz", strict=True):
        shutil.copytree(tmp_path / disk, tmp_path / copy)
    assert "a copy" in strewfs("attach", "ours.toml", *"xyz", cwd=tmp_path).stderr


def test_attach_checks_the_id_and_without_one_says_what_it_took_on_trust(tmp_path):
    def attach(name, disks, *options, expect=0):
        return strewfs("attach", name, *disks, *options, cwd=tmp_path, expect=expect)

    (ours,) = re.findall("[0-9a-f]{32}", strewfs("create", "ours", *"abc", cwd=tmp_path).stdout)
    strewfs("create", "theirs", *"xyz", cwd=tmp_path)
    assert "another volume" in attach("new.toml", "xyz", "--id", ours, expect=1).stderr
    assert "32 hexadecimal" in attach("new.toml", "abc", "--id", ours[:8], expect=2).stderr
    assert not (tmp_path / "new.toml").exists()
    assert "on trust" not in attach("new.toml", "cba", "--id", ours.upper()).stdout
    trusting = attach("other.toml", "abc").stdout
    assert "on trust" in trusting and ours in trusting
