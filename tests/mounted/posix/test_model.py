"""The same random calls go to the mount and to a real directory, and must have the same effect."""

import os
import shutil
import stat
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.mounted.posix.calls import (
    EXCHANGE,
    NOREPLACE,
    get_afresh,
    opened,
    outcome,
    put,
    rename2,
)

# Few names, so that calls meet each other's files. Symbolic links stay inside the tree.
paths = st.sampled_from(["f", "g", "h", "a", "b", "a/f", "a/g", "b/f", "a/b", "a/b/f"])
sizes = st.sampled_from([0, 1, 4095, 4097, 65535, 65536, 65537, 131072]) | st.integers(0, 300_000)
contents = st.builds(
    lambda unit, size: (unit * size)[:size], st.binary(min_size=1, max_size=7), sizes
)
attributes = st.sampled_from(["user.a", "user.b"])
_SET_TIMES_END_NS = 10**18


def describe(root):
    found, first_names = {}, {}
    for path in sorted(root.rglob("*")):
        status, name = path.lstat(), str(path.relative_to(root))
        facts = [status.st_mode, status.st_nlink, first_names.setdefault(status.st_ino, name)]
        facts.append(min(status.st_mtime_ns, _SET_TIMES_END_NS))
        if stat.S_ISLNK(status.st_mode):
            facts.append(os.readlink(path))
        else:
            facts.append({key: os.getxattr(path, key) for key in os.listxattr(path)})
        if stat.S_ISREG(status.st_mode):
            facts += [status.st_size, hash(get_afresh(path))]
        found[name] = facts
    return found


class Twins(RuleBasedStateMachine):
    def __init__(self, site, real, remounts):
        super().__init__()
        self.site, self.remounts, self.steps = site, remounts, 0
        self.roots = [Path(tempfile.mkdtemp(dir=parent)) for parent in (real, site.path)]
        self.held = []

    def both(self, call):
        self.steps += 1
        expected, found = (outcome(call, root) for root in self.roots)
        assert found == expected

    @initialize(data=contents)
    def populate(self, data):
        self.both(lambda root: os.mkdir(root / "a"))
        for name in ("f", "a/f"):
            self.both(lambda root, name=name: put(root / name, data))

    @rule(
        path=paths, offset=sizes, data=contents, flag=st.sampled_from([0, os.O_TRUNC, os.O_APPEND])
    )
    def write(self, path, offset, data, flag):
        def call(root):
            with opened(root / path, os.O_WRONLY | os.O_CREAT | flag) as fd:
                os.pwrite(fd, data, offset)

        self.both(call)

    @rule(path=paths, size=sizes)
    def truncate(self, path, size):
        def call(root):
            # Whether a truncate to the same size moves mtime is left open by POSIX.
            if os.stat(root / path).st_size != size or (root / path).is_dir():
                os.truncate(root / path, size)

        self.both(call)

    @rule(path=paths, call=st.sampled_from([os.mkdir, os.rmdir, os.unlink]))
    def make_or_remove(self, path, call):
        self.both(lambda root: call(root / path))

    @rule(source=paths, to=paths, flags=st.sampled_from([0, NOREPLACE, EXCHANGE]))
    def rename(self, source, to, flags):
        self.both(lambda root: rename2(root / source, root / to, flags))

    @rule(source=paths, to=paths)
    def link(self, source, to):
        self.both(lambda root: os.link(root / source, root / to, follow_symlinks=False))

    @rule(to=paths, path=paths)
    def symlink(self, to, path):
        self.both(lambda root: os.symlink(to, root / path))

    @rule(path=paths, mode=st.integers(0, 0o7777))
    def chmod(self, path, mode):
        self.both(lambda root: os.chmod(root / path, mode | 0o700))

    @rule(path=paths, ns=st.integers(-(10**18), _SET_TIMES_END_NS - 1))
    def set_times(self, path, ns):
        self.both(lambda root: os.utime(root / path, ns=(ns, ns), follow_symlinks=False))

    @rule(path=paths, name=attributes, value=st.none() | st.binary(max_size=40))
    def set_attribute(self, path, name, value):
        if value is None:
            self.both(lambda root: os.removexattr(root / path, name))
        else:
            self.both(lambda root: os.setxattr(root / path, name, value))

    @rule(path=paths)
    def hold_open(self, path):
        if (self.roots[0] / path).is_file():
            self.held.append([os.open(root / path, os.O_RDWR) for root in self.roots])

    @precondition(lambda self: self.held)
    @rule(choice=st.integers(0, 9), offset=sizes, data=contents, sync=st.booleans())
    def write_held(self, choice, offset, data, sync):
        for fd in self.held[choice % len(self.held)]:
            os.pwrite(fd, data, offset)
            if sync:
                os.fsync(fd)

    @rule()
    def compare(self):
        assert describe(self.roots[1]) == describe(self.roots[0])
        for real, ours in self.held:
            assert get_afresh(f"/proc/self/fd/{ours}") == get_afresh(f"/proc/self/fd/{real}")

    @precondition(lambda self: self.steps > 15)
    @rule()
    def remount(self):
        # A remount takes seconds, so there are only so many. Skipping one changes no outcome.
        self.close_held()
        self.steps = 0
        if next(self.remounts, None) is not None:
            self.site.cycle()
        self.compare()

    def close_held(self):
        while self.held:
            for fd in self.held.pop():
                os.close(fd)

    def teardown(self):
        try:
            self.compare()
        finally:
            self.close_held()
            for root in self.roots:
                shutil.rmtree(root)


def test_mount_behaves_like_a_real_directory(shared, tmp_path, long):
    remounts = iter(range(60 if long else 3))
    run_state_machine_as_test(
        lambda: Twins(shared, tmp_path, remounts),
        settings=settings(max_examples=400 if long else 25, stateful_step_count=60),
    )
    assert next(remounts, None) is None
