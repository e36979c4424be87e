"""The helpers, called by the real mount(8), umount(8) and fsck(8)."""

import json

import pytest

from tests.shipping.conftest import STREWFS, run
from tests.support.mounts import REPOSITORY


def mounts(machine):
    table = machine("cat", "/proc/self/mounts").stdout.splitlines()
    return [line.split()[3].split(",") for line in table if " fuse.strewfs " in line]


def test_an_fstab_entry_mounts_at_boot_and_later_commands_find_it(machine, site, tmp_path):
    options = "_netdev,nofail,noatime,noexec,allow_other,x-systemd.mount-timeout=10min,cache=8M"
    (fstab := tmp_path / "fstab").write_text(f"{site.file} {site.path} strewfs {options} 0 0\n")
    machine("mount", "-T", fstab, "-a")
    machine("mount", "-T", fstab, "-a")
    (flags,) = mounts(machine)
    assert {"rw", "noexec", "allow_other"} <= set(flags)
    status = machine(f"HOME={tmp_path}/home", STREWFS, "status", site.file, "--json")
    assert json.loads(status.stdout)["mounted"]
    assert (tmp_path / "home/.local/state/strewfs").is_dir()

    machine("cp", REPOSITORY / "LICENSE", site.path)
    machine("umount", site.path)
    assert not mounts(machine)

    machine("mount", "-t", "fuse.strewfs", "-o", "ro", site.file, site.path)
    machine("cmp", REPOSITORY / "LICENSE", site.path / "LICENSE")
    assert "ro" in mounts(machine)[0]
    machine("umount", "--lazy", site.path)
    assert not mounts(machine)


@pytest.mark.parametrize("flags", ["", "-c"], ids=["by hand", "as systemd does"])
def test_umount_waits_for_the_process(machine, site, flags):
    machine("mount", "-t", "strewfs", site.file, site.path)
    running = 'pgrep -f "strewfs [m]ount"'
    machine("sh", "-c", f'{running} && umount {flags} "$0" && ! {running}', site.path)


def test_a_key_file_and_a_state_directory_can_be_options(machine, tmp_path):
    key, place, state = tmp_path / "key", tmp_path / "mount point", tmp_path / "elsewhere"
    key.write_text("a passphrase\n")
    key.chmod(0o600)
    place.mkdir()
    backends = [tmp_path / name for name in "abc"]
    machine(STREWFS, "create", "photos", *backends, "--secrecy", "key", "--key-file", key)
    assert "--key-file" in machine("mount", "-t", "strewfs", "photos", place, expect=32).stderr
    machine("mount", "-t", "strewfs", "-o", f"key_file={key},state_dir={state}", "photos", place)
    assert list(state.glob("*/catalog.blocks"))
    machine("umount", place)
    assert not mounts(machine)


def test_suid_and_dev_are_given_when_asked_for_and_only_then(machine, site, tmp_path):
    (fstab := tmp_path / "fstab").write_text(f"{site.file} {site.path} strewfs noauto,dev 0 0\n")
    by_hand = ("-t", "strewfs", site.file, site.path)
    for arguments, forbidden in [
        (("-o", "defaults", *by_hand), {"nosuid", "nodev"}),
        (("-o", "suid,dev", *by_hand), set()),
        (("-osuid,dev,nodev", *by_hand), {"nodev"}),
        (("-T", fstab, site.path), {"nosuid"}),
    ]:
        machine("mount", *arguments)
        assert {"nosuid", "nodev"} & set(mounts(machine)[0]) == forbidden, arguments
        machine("umount", site.path)


def test_remount_switches_writing_off_and_on_and_keeps_the_other_flags(machine, site):
    machine("mount", "-t", "strewfs", "-o", "suid", site.file, site.path)
    for mode, code in (("ro", 1), ("rw", 0)):
        machine("mount", "-o", f"remount,{mode}", site.path)
        machine("touch", site.path / "file", expect=code)
        assert {mode, "nosuid", "nodev"} & set(mounts(machine)[0]) == {mode, "nodev"}
    machine("umount", site.path)


def test_fake_mounts_nothing_and_a_misspelt_option_fails(machine, site):
    machine("mount", "-fnv", "-t", "strewfs", site.file, site.path)
    refusal = machine("mount", "-t", "strewfs", "-o", "noscrob", site.file, site.path, expect=32)
    assert "noscrub" in refusal.stderr
    machine("mount.strewfs", site.file, expect=1)
    assert not mounts(machine)


def test_fsck_repairs_only_when_asked(machine, mounted):
    (mounted.path / "file").write_bytes(bytes(range(256)) * 8000)
    mounted.unmount()
    victim = max(mounted.objects(mounted.backends[:1]), key=lambda path: path.stat().st_size)
    victim.unlink()
    fsck = ("fsck", "-t", "strewfs", mounted.file)
    machine(*fsck, "-n", "-y", expect=4)
    assert not victim.exists()
    machine(*fsck, "-a", expect=1)
    assert "full" in machine(*fsck, "-f").stdout
    machine("fsck.strewfs", mounted.root / "absent.toml", expect=8)
    machine("fsck.strewfs", expect=16)


def test_fsck_reaches_a_volume_by_its_name_and_by_its_entry_in_fstab(machine, tmp_path):
    machine(STREWFS, "create", "photos", *(tmp_path / name for name in "abc"))
    (tmp_path / "c").rename(tmp_path / "away")
    machine("fsck.strewfs", "photos", expect=4)
    (file,) = tmp_path.glob("home/.config/strewfs/photos.toml")
    (fstab := tmp_path / "fstab").write_text(f"{file} /mnt/photos strewfs nofail 0 0\n")
    machine(f"FSTAB_FILE={fstab}", "fsck", "/mnt/photos", expect=4)


@pytest.mark.parametrize("program", ["/absent/strewfs", "/a b/strewfs"])
def test_install_refuses_a_program_that_units_could_not_run(tmp_path, program):
    run(REPOSITORY / "contrib/system/install", program, env={"DESTDIR": tmp_path}, expect=1)
    assert not list(tmp_path.iterdir())


def test_remove_takes_away_all_that_install_put(staged, tmp_path):
    root = next(path for path in staged["alerts.yml"].parents if path.name.startswith("staged"))
    run("cp", "-r", f"{root}/.", tmp_path)
    run(REPOSITORY / "contrib/system/install", "--remove", env={"DESTDIR": tmp_path})
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_bash_completes_commands_and_options(staged):
    script = """. "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _strewfs_completion strewfs; echo "${COMPREPLY[@]}" """
    for words, wanted in (("ver", "verify"), ("verify photos --level ch", "challenge")):
        done = run("bash", "-c", script, "bash", staged["strewfs"], "strewfs", *words.split())
        assert done.stdout.split() == [wanted]
