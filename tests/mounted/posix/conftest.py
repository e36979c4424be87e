import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.mounts import Site


@pytest.fixture(scope="package")
def shared(tmp_path_factory):
    """One mount for all the tests here, each of which takes a directory of its own."""
    with Site(tmp_path_factory.mktemp("shared")) as site:
        options = ("-o", "allow_other,suid,dev") if os.geteuid() == 0 else ()
        site.create().mount(*options)
        site.cycle = lambda: site.remount(*options)
        yield site
        site.unmount()
        assert "Traceback" not in site.log(), site.log()


@pytest.fixture
def folder(shared):
    return _open_directory(shared.path)


@pytest.fixture(params=["ext4", "strewfs"])
def here(request, tmp_path, monkeypatch):
    """Enters an empty directory. The run on ext4 shows that the test expects the right thing."""
    if request.param == "strewfs":
        path = request.getfixturevalue("folder")
    elif b"ext4" in subprocess.check_output(["findmnt", "-no", "FSTYPE", "-T", tmp_path]):
        path = _open_directory(tmp_path)
    else:
        pytest.skip("the temporary directory is not on ext4")
    umask = os.umask(0o022)
    os.chdir(path)
    yield path
    os.chdir(request.config.invocation_params.dir)
    os.umask(umask)


def _open_directory(parent):
    path = Path(tempfile.mkdtemp(dir=parent))
    path.chmod(0o777)
    return path
