"""The commands that the manual shows are run as shown."""

import os
import re
import shlex
import subprocess

import pytest

from tests.support.mounts import COMMAND, REPOSITORY, Site, environment, require_fuse

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["getting-started", "running"])
def test_the_commands_on_a_page_work(tmp_path, page):
    require_fuse()
    blocks = re.findall(r"```sh\n(.*?)```", (REPOSITORY / f"docs/{page}.md").read_text(), re.S)
    assert len(blocks) >= 5
    script = f'strewfs() {{ {shlex.join(COMMAND)} "$@"; }}\n' + "".join(blocks)
    env = environment(HOME=tmp_path)
    for name in ("STREWFS_STATE_DIR", "XDG_CONFIG_HOME", "XDG_STATE_HOME"):
        env.pop(name, None)
    with Site(tmp_path):
        done = subprocess.run(["bash", "-exc", script], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not os.path.exists(page.parent / target)] == []
