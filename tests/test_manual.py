"""The commands that the manual shows are run as shown."""

import os
import re
import shlex
import subprocess

import click
import pytest

from fsmount.daemon import mount_options
from strewfs._cli import main
from tests.support.mounts import COMMAND, REPOSITORY, Site, environment, require_fuse
from verify.status.record import BackendStatus, Status

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]
REFERENCE = (REPOSITORY / "docs/commands.md").read_text()
TOURS = ["getting-started", "running"]
# These need more than a directory to practise in, or are for scripts; they have tests of their own.
NOT_TOURED = {"scrub", "passphrase", "sig", "put", "search", "audit"}


def shell_blocks(page):
    return re.findall(r"```sh\n(.*?)```", (REPOSITORY / f"docs/{page}.md").read_text(), re.S)


def all_commands():
    """By their words, such as `backend add`."""
    context = click.Context(main.strewfs)
    found = {}
    for name in main.strewfs.list_commands(context):
        command = main.strewfs.get_command(context, name)
        below = {f"{name} {key}": each for key, each in getattr(command, "commands", {}).items()}
        found |= below or {name: command}
    return found


def first_cells(heading=""):
    """What the reference's tables have in their first columns, from `heading` to the next one."""
    text = REFERENCE.split(f"## {heading}\n")[1].split("\n## ")[0] if heading else REFERENCE
    cells = re.findall(r"^\| (`.*?`) \|", text, re.M)
    return [quoted for cell in cells for quoted in re.findall("`(.*?)`", cell)]


@pytest.mark.parametrize("page", TOURS)
def test_the_commands_on_a_page_work(tmp_path, page):
    require_fuse()
    blocks = shell_blocks(page)
    assert len(blocks) >= 5
    script = f'strewfs() {{ {shlex.join(COMMAND)} "$@"; }}\n' + "".join(blocks)
    env = environment(HOME=tmp_path)
    for name in ("STREWFS_STATE_DIR", "XDG_CONFIG_HOME", "XDG_STATE_HOME"):
        env.pop(name, None)
    theirs = [tmp_path / ".local/state/strewfs/id/x", tmp_path / ".config/strewfs/photos.toml"]
    for path in theirs:
        path.parent.mkdir(parents=True)
        path.write_text("the reader's own")
    with Site(tmp_path):
        done = subprocess.run(["bash", "-exc", script], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert {path for path in tmp_path.glob(".*/**/*") if path.is_file()} == set(theirs)
    assert all(path.read_text() == "the reader's own" for path in theirs)


def test_the_tours_use_every_everyday_command():
    script = "".join(block for page in TOURS for block in shell_blocks(page))
    assert {name for name in all_commands() if f"strewfs {name}" not in script} <= NOT_TOURED


def test_the_reference_has_every_command_with_exactly_its_flags():
    for name, command in all_commands().items():
        usages = " ".join(cell for cell in first_cells() if f"{cell} ".startswith(f"{name} "))
        options = (each for each in command.params if isinstance(each, click.Option))
        flags = {flag for option in options for flag in option.opts} - {"--key-file"}
        assert usages, name
        assert set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", usages)) == flags, name


def test_the_reference_has_every_mount_option():
    listed = {cell.partition("=")[0] for cell in first_cells("Mount options")}
    ours = {*mount_options._SWITCHES, *mount_options._VALUES}
    assert ours <= listed <= ours | mount_options._KERNEL_FLAGS


def test_the_reference_has_every_key_of_status():
    keys = {*Status.__struct_fields__, *BackendStatus.__struct_fields__, "next", "advice"}
    assert set(first_cells("JSON keys of `status`")) == keys


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not os.path.exists(page.parent / target)] == []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [
            re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
        ]


def test_the_source_files_that_the_manual_names_exist():
    named = {path for page in PAGES for path in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text())}
    tops = ["", "fsmount", "verify", "dispersal"]
    missing = {
        path for path in named if not any((REPOSITORY / top / path).exists() for top in tops)
    }
    assert named and not missing
