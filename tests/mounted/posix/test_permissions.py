"""Who may do what, tried as users who are not root."""

import os
import pwd
import shutil
import stat
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.mounted.posix.calls import (
    ALICE,
    BOB,
    STAFF,
    acting_as,
    get,
    mode_of,
    needs_root,
    opened,
    outcome,
    put,
)
from tests.support.mounts import environment, require_fuse

pytestmark = needs_root


def setfacl(*arguments, **options):
    subprocess.run(["setfacl", *arguments], check=True, **options)


def test_owner_group_and_others_get_their_own_bits(here):
    put("f", b"secret", 0o640, (ALICE, STAFF))
    with acting_as(ALICE):
        assert outcome(put, "f", b"mine") == "ok"
    with acting_as(BOB, [STAFF]):
        assert (get("f"), outcome(put, "f")) == (b"mine", "EACCES")
    with acting_as(BOB):
        assert outcome(get, "f") == "EACCES"
        assert outcome(os.chmod, "f", 0o777) == outcome(os.chown, "f", BOB, BOB) == "EPERM"
        assert outcome(os.utime, "f", (1, 1)) == "EPERM"


def test_sticky_directory_lets_only_owners_remove(here):
    os.chmod(".", 0o1777)
    put("f", b"", 0o666, (ALICE, ALICE))
    with acting_as(BOB):
        put("g")
        assert outcome(os.unlink, "f") == outcome(os.rename, "g", "f") == "EPERM"
    with acting_as(ALICE):
        os.unlink("f")


def test_setgid_directory_hands_down_its_group(here):
    os.chown(".", 0, STAFF)
    os.chmod(".", 0o2777)
    with acting_as(ALICE):
        os.mkdir("d")
        os.symlink("d", "s")
        os.close(os.open("f", os.O_CREAT, 0o2755))
    assert {os.lstat(name).st_gid for name in "dsf"} == {STAFF}
    assert (mode_of("d"), mode_of("f")) == (0o2755, 0o755)


def _write():
    with opened("f", os.O_WRONLY) as fd:
        os.write(fd, b"x")


CHANGES = {
    "write": _write,
    "truncate": lambda: os.truncate("f", 1),
    "o_trunc": lambda: os.close(os.open("f", os.O_WRONLY | os.O_TRUNC)),
    "chown": lambda: os.chown("f", -1, ALICE),
}
CAPABILITY = struct.pack("<5I", 0x02000000, 1 << 13, 0, 0, 0)


@pytest.mark.parametrize("change", CHANGES)
def test_a_users_change_clears_setuid_and_setgid(here, change):
    for before, groups, after in [
        (0o6777, [STAFF], 0o777),
        (0o4666, [], 0o666),
        (0o2666, [STAFF], 0o2666),
        (0o2666, [], 0o666),
    ]:
        put("f", b"data", before, (ALICE, STAFF))
        with acting_as(ALICE, groups):
            CHANGES[change]()
        assert oct(mode_of("f")) == oct(after), (oct(before), groups)


@pytest.mark.parametrize("change", CHANGES)
def test_root_keeps_setuid_except_on_chown_and_never_capabilities(here, change):
    put("f", b"data", 0o6777, (ALICE, STAFF))
    os.setxattr("f", "security.capability", CAPABILITY)
    CHANGES[change]()
    assert mode_of("f") == (0o777 if change == "chown" else 0o6777)
    assert os.listxattr("f") == []


def test_links_times_and_attributes_leave_setuid_alone(here):
    put("f", b"data", 0o6755, (ALICE, ALICE))
    with acting_as(ALICE):
        os.utime("f")
        os.link("f", "g")
        os.rename("g", "h")
        os.setxattr("f", "user.a", b"")
    assert mode_of("f") == 0o6755


def test_setuid_program_runs_as_its_owner(here):
    shutil.copy(shutil.which("id"), "id")
    os.chown("id", ALICE, ALICE)
    os.chmod("id", 0o4755)
    assert int(subprocess.check_output(["./id", "-u"], user=BOB)) == ALICE


def test_acl_grants_and_chmod_masks_it(here):
    put("f", b"data", 0o600)
    setfacl("-m", f"u:{ALICE}:rw", "f")
    assert mode_of("f") == 0o660
    with acting_as(BOB):
        assert outcome(get, "f") == "EACCES"
    os.chmod("f", 0o640)
    with acting_as(ALICE):
        assert (get("f"), outcome(put, "f")) == (b"data", "EACCES")
    setfacl("-b", "f")
    assert (mode_of("f"), os.listxattr("f")) == (0o600, [])


def test_default_acl_is_inherited(here):
    os.umask(0)
    setfacl("-d", "-m", f"u::rwx,u:{ALICE}:rwx,g::-,o::-", ".")
    os.mkdir("d")
    put("d/f")
    os.symlink("f", "d/s")
    assert (mode_of("d"), mode_of("d/f"), mode_of("d/s")) == (0o770, 0o660, 0o777)
    assert os.listxattr("d/f") == ["system.posix_acl_access"]
    with acting_as(ALICE):
        put("d/f", b"allowed")
    with acting_as(BOB):
        assert outcome(get, "d/f") == "EACCES"


def test_a_default_acl_takes_the_place_of_the_umask(here):
    os.mkdir("shared")
    setfacl("-d", "-m", f"u:{ALICE}:rwx", "shared")
    for folder in (".", "shared"):
        subprocess.run(
            "touch f; mkdir d; mkfifo p", shell=True, cwd=folder, umask=0o027, check=True
        )
    assert [mode_of(name) for name in "fdp"] == [0o640, 0o750, 0o640]
    assert [mode_of(f"shared/{name}") for name in "fdp"] == [0o664, 0o775, 0o664]


@pytest.mark.parametrize(("groups", "kept"), [([], 0), ([STAFF], stat.S_ISGID)])
def test_setting_an_acl_from_outside_the_group_clears_setgid(here, groups, kept):
    put("f", b"", 0o2755, (ALICE, STAFF))
    setfacl("-m", f"u:{BOB}:r", "f", user=ALICE, group=ALICE, extra_groups=groups)
    assert mode_of("f") & stat.S_ISGID == kept


def test_users_cannot_see_trusted_or_set_system_attributes(here):
    put("f", b"", 0o644)
    os.setxattr("f", "trusted.a", b"1")
    os.setxattr("f", "user.a", b"2")
    with acting_as(ALICE):
        assert os.listxattr("f") == ["user.a"]
        assert outcome(os.setxattr, "f", "user.a", b"") == "EACCES"
        assert outcome(os.setxattr, "f", "system.anything", b"") == "ENOTSUP"


def test_without_allow_other_only_the_mounting_user_gets_in(mounted):
    put(mounted.path / "f", b"data", 0o666)
    with opened(mounted.path, os.O_RDONLY) as root, acting_as(ALICE):
        assert outcome(os.open, "f", os.O_RDONLY, dir_fd=root) == "EACCES"


_OPEN_DEVICE = """
mount -t tmpfs -o dev tmpfs dev
mknod -m 666 dev/fuse c 10 229
mount --bind dev/fuse /dev/fuse
exec setpriv --reuid "$1" --regid "$1" --clear-groups sh -ec "$2"
"""
_SESSION = """
strewfs() { "$PYTHON" -m strewfs "$@"; }
mkdir mnt
strewfs create ./v.toml d0 d1 d2
strewfs mount ./v.toml mnt
trap 'fusermount3 -quz mnt || true' EXIT
echo kept > mnt/f
strewfs unmount mnt
strewfs mount ./v.toml mnt
echo "found $(cat mnt/f) $(stat -c %u mnt/f)"
strewfs unmount mnt
"""


def test_an_ordinary_user_mounts_without_root():
    """In a mount namespace whose /dev/fuse is open to all, as distributions ship it."""
    require_fuse()
    uid = pwd.getpwnam("nobody").pw_uid  # fusermount3 wants a user who has a name.
    env = environment(PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    for python in (sys.executable, "/usr/bin/python{}.{}".format(*sys.version_info)):
        trial = ["setpriv", f"--reuid={uid}", "env", python, "-c", "import pyfuse3, fsmount"]
        if subprocess.run(trial, env=env, capture_output=True).returncode == 0:
            break
    else:
        pytest.skip("no other user can run this Python and its packages")
    with tempfile.TemporaryDirectory() as home:
        os.chown(home, uid, uid)
        Path(home, "dev").mkdir()
        done = subprocess.run(
            ["unshare", "--mount", "sh", "-ec", _OPEN_DEVICE, "sh", str(uid), _SESSION],
            env=env | {"PYTHON": python, "HOME": home, "STREWFS_STATE_DIR": f"{home}/state"},
            cwd=home,
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr
    assert f"found kept {uid}" in done.stdout
