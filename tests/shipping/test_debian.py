"""The Debian package. Only --long builds and installs it, which downloads packages."""

import platform
import sys

import pytest

from strewfs._cli.main import strewfs
from tests.shipping.conftest import require, run
from tests.support.mounts import REPOSITORY, require_fuse

# In namespaces of its own, so that its mounts and processes end with it.
ENTER = """set -e
    mount --rbind /dev "$0/dev"
    mount -t proc proc "$0/proc"
    mount --rbind "$0" "$0"
    chroot "$0" env -i PATH=/usr/sbin:/usr/bin sh -exc "$1" """
USE = """
    if command -v cc || command -v gcc; then exit 1; fi
    strewfs create photos /srv/d1 /srv/d2 /srv/d3
    head -c 3000000 /dev/urandom >/srv/file
    mount -t strewfs photos /mnt
    cp /srv/file /mnt
    strewfs status photos --json >/srv/status
    if grep '"kernel".*zfec' /srv/status; then exit 1; fi
    umount /mnt
    fsck.strewfs -f photos
    strewfs export photos /srv/out
    cmp /srv/file /srv/out/file
    /usr/lib/strewfs/bin/python -c 'import backends.s3, botocore.session, verify.node.server'
    test -z "$(dpkg --verify strewfs)"
    cd /usr/share
    ls man/man1/strewfs-verify.1.gz man/man8/fsck.strewfs.8.gz bash-completion/completions/strewfs
    grep ExecStart=/usr/bin/strewfs /usr/lib/systemd/system/strewfs-mount@.service
    dpkg --purge strewfs
    test ! -e /usr/lib/strewfs
    ls /srv/d1/labels/*
"""


def test_every_command_has_a_man_page_that_formats_cleanly(tmp_path):
    require("groff")
    script = REPOSITORY / "contrib/debian/man_pages.py"
    run(sys.executable, script, tmp_path, env={"PYTHONPATH": REPOSITORY})
    pages = {path.stem: path for path in tmp_path.glob("man?/*")}
    assert {f"strewfs-{name}" for name in strewfs.list_commands(None)} < set(pages)
    assert not run("groff", "-man", "-wmac", "-wchar", "-wescape", "-z", *pages.values()).stderr
    text = run("groff", "-man", "-Tascii", "-P-cbou", pages["strewfs-backend-replace"]).stdout
    assert "strewfs backend replace [OPTIONS]" in text and "--help" in text


@pytest.mark.timeout(3600)
def test_the_package_mounts_a_volume_in_a_bare_debian_with_no_compiler(tmp_path, long):
    if not long:
        pytest.skip("downloads packages; run with --long")
    require("mmdebstrap", root=True)
    require_fuse()
    package = run(REPOSITORY / "contrib/build-deb", tmp_path).stdout.strip()
    root = tmp_path / "root"
    run(
        *("unshare", "--mount", "mmdebstrap", "--variant=apt"),
        f"--customize-hook=upload {package} /strewfs.deb",
        '--customize-hook=chroot "$1" apt-get install -y --no-install-recommends /strewfs.deb',
        platform.freedesktop_os_release()["VERSION_CODENAME"],
        root,
    )
    run("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", ENTER, root, USE)
