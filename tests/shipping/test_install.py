"""Installing with `uv tool`, outside the checkout. Only --long asks the package index."""

import json
import os
import re
import shutil
import sys
import sysconfig
import tarfile
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.shipping.conftest import run
from tests.support.mounts import REPOSITORY, Site, require_fuse

PROJECT = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
UV = (sys.executable, "-m", "uv")


def project_files():
    if (REPOSITORY / "PKG-INFO").exists():  # An unpacked sdist.
        return (REPOSITORY / "strewfs.egg-info/SOURCES.txt").read_text().splitlines()
    return run("git", "-C", REPOSITORY, "ls-files", "-zco", "--exclude-standard").stdout.split("\0")


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """The work tree as a repository, its sdist, and a wheel that is built from the sdist."""
    folder = tmp_path_factory.mktemp("sources")
    tree = folder / "strewfs"
    for name in project_files():
        if (REPOSITORY / name).is_file():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPOSITORY / name, tree / name)
    git = ("git", "-C", tree, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *step)
    here = ("--offline", "--no-build-isolation", "--python", sys.executable)
    run(*UV, "build", *here, "--out-dir", folder, tree)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+file://{tree}"}


def install(tmp_path, *arguments):
    places = {"UV_TOOL_DIR": tmp_path / "tools", "UV_TOOL_BIN_DIR": tmp_path / "bin"}
    python = os.path.realpath(sys.executable)
    run(*UV, "tool", "install", "--python", python, *arguments, env=places, cwd=tmp_path)


def assert_it_works(tmp_path):
    require_fuse()
    bare = {"env": {"PYTHONPATH": "", "STREWFS_STATE_DIR": tmp_path / "state"}, "cwd": tmp_path}

    def strewfs(*arguments):
        return run(tmp_path / "bin/strewfs", *arguments, **bare).stdout

    where = "import dispersal.algebra._kernel as kernel; print(kernel.__file__)"
    kernel = run(tmp_path / "tools/strewfs/bin/python", "-c", where, **bare).stdout
    assert kernel.startswith(str(tmp_path / "tools"))
    assert strewfs("--version") == f"strewfs {PROJECT['version']}\n"
    assert "verify" in strewfs("--help")
    content = os.urandom(3_000_000)
    with Site(tmp_path) as site:
        strewfs("create", site.file, *site.backends)
        strewfs("mount", site.file, site.path)
        (site.path / "file").write_bytes(content)
        assert "zfec" not in json.loads(strewfs("status", site.file, "--json"))["kernel"]
        strewfs("unmount", site.path)
        assert json.loads(strewfs("verify", site.file, "--level=full", "--json"))["coverage"] == 1
        strewfs("export", site.file, tmp_path / "out")
    assert (tmp_path / "out/file").read_bytes() == content


def test_the_sdist_holds_the_whole_project_with_its_scripts_runnable(sources):
    with tarfile.open(sources["sdist"]) as sdist:
        packed = {each.name.partition("/")[2]: bool(each.mode & 0o100) for each in sdist}
    for name in project_files():
        if (REPOSITORY / name).is_file():
            assert packed.get(name) == bool((REPOSITORY / name).stat().st_mode & 0o100), name


def test_the_wheel_mounts_and_verifies_on_the_c_kernel(sources, tmp_path):
    """Offline: the new environment borrows the dependencies, and only those, from ours."""
    (borrowed := tmp_path / "borrowed.txt").write_text("\n".join(PROJECT["dependencies"]))
    install(tmp_path, "--offline", "--no-index", "--excludes", borrowed, sources["wheel"])
    (packages,) = tmp_path.glob("tools/strewfs/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("platlib"))
    assert_it_works(tmp_path)


@pytest.mark.parametrize(
    ("source", "resolution"),
    [("wheel", "highest"), ("sdist", "highest"), ("git", "highest"), ("wheel", "oldest")],
)
def test_it_installs_with_its_dependencies(request, tmp_path, long, source, resolution):
    if not long:
        pytest.skip("downloads packages; run with --long")
    pins = [each.replace(">=", "==") for each in PROJECT["dependencies"] if resolution == "oldest"]
    (tmp_path / "pins.txt").write_text("\n".join(pins))
    install(tmp_path, "--constraints", "pins.txt", request.getfixturevalue("sources")[source])
    assert_it_works(tmp_path)


def test_the_lock_file_pins_every_dependency_and_names_no_place():
    text = re.sub(r"(?m)^#.*\n", "", (REPOSITORY / "requirements.lock").read_text())
    assert "/" not in text
    pins = dict(re.findall(r"(?m)^([\w.-]+)==(\S+)", text))
    extras = PROJECT["optional-dependencies"]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras["dev"] + extras["bench"]):
        assert pins[canonicalize_name(wanted.name)] in wanted.specifier, wanted
