"""Each of these takes one safeguard out of the volume, and the simulation must then fail.

A sabotage edits the text of one function, so it raises once that text has changed. The seeds are
recorded by: contrib/simulate --find-seeds
"""

import contextlib
import inspect
import json
import pkgutil
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

import pytest

SEEDS = Path(__file__).with_name("sabotage_seeds.json")
_LOSS = ("durability", "rollback", "fence", "fork", "read")


@dataclass(frozen=True)
class Edit:
    function: str
    # What is replaced, in which any run of white space stands for any other. None is the body.
    old: str | None
    new: str


@dataclass(frozen=True)
class Sabotage:
    # The stories that are likeliest to catch it, and the oracles that should.
    theme: str
    oracles: tuple[str, ...]
    edits: tuple[Edit, ...]


def _sabotage(theme, oracles, *edits):
    return Sabotage(theme, tuple(oracles), tuple(Edit(*each) for each in edits))


_WRITER = "dispersal.commits.checkpoint_writer:CheckpointWriter"
_MARGINS = "dispersal.upkeep.margins:Margins"
_BACKEND_SET = "dispersal.members.backend_set:BackendSet"
_MEMBERSHIP = "dispersal.admin.membership"
_REPLACE = "verify.repair.replace"
_VERDICT = "dispersal.files.stored_copies:StoredCopies.verdict"
_NO_PREDECESSORS = (f"{_BACKEND_SET}.predecessors", None, "return []")

ALL = {
    # Commits and cleaning.
    "acknowledge-below-the-quorum": _sabotage(
        "failing disks",
        [*_LOSS, "can_lose"],
        (
            "dispersal.commits.committer:Committer._send_cut",
            "commit_quorum(stripe.layout, backends)",
            "1",
        ),
    ),
    "delete-before-the-commit": _sabotage(
        "busy cleaning",
        _LOSS,
        ("dispersal.upkeep.freeing:Freer._condemn_freed", "self._committer.sync()", "pass"),
        ("dispersal.upkeep.reaper:Reaper.reap", "- grace_s", ""),
    ),
    "leave-out-the-fence": _sabotage(
        "two writers", _LOSS, ("dispersal.commits.lease:Lease.confirm", None, "pass")
    ),
    "free-a-stripe-without-looking-again": _sabotage(
        "busy cleaning",
        [*_LOSS, "AssertionError"],
        ("dispersal.catalog.storage:Storage.free_stripe", "AND refs > 0", "AND 0"),
    ),
    "build-on-a-partial-commit": _sabotage(
        "crashes", ["crash"], ("dispersal.upkeep.cleaner:Cleaner.replace_head", None, "pass")
    ),
    # Local state.
    "checkpoint-what-lies-in-the-state-directory": _sabotage(
        "lost state",
        [*_LOSS, "margin", "can_lose"],
        (
            f"{_WRITER}.write",
            "self._require_state_of(image, commit_id)",
            "found = self._catalog.saver.cache.newer_than(ours := image.tree()); "
            "image = Image(found) if found and found.file is not ours.file else image",
        ),
        # A save would first make that file the writer's own again.
        ("dispersal.catalog.saving:Saver.save_soon", None, "pass"),
    ),
    "fail-when-the-state-is-full": _sabotage(
        "full state",
        ["state", "OSError"],
        ("dispersal.catalog.image.cache:CatalogCache._warn", None, "raise error"),
    ),
    "let-a-reader-overwrite-the-cache": _sabotage(
        "full state",
        ["cache"],
        ("dispersal.catalog.saving:Saver._may_replace", None, "return True"),
    ),
    # The right backend.
    "write-to-whichever-disk-is-there": _sabotage(
        "moving disks",
        _LOSS,
        (f"{_BACKEND_SET}._tied", "place.backend.bound_to(tie)", "place.backend"),
    ),
    "write-to-a-foreign-disk": _sabotage(
        "foreign disks",
        ["stranger"],
        (f"{_BACKEND_SET}._tied", "place.backend.bound_to(tie)", "place.backend"),
    ),
    "go-on-using-a-replaced-disk": _sabotage(
        "stale files",
        [*_LOSS, "can_lose"],
        ("dispersal.members.label:retire_label", None, "pass"),
        (
            "dispersal.members.seating:assign",
            "Assignment(url, _why_read_only(identity, form))",
            "Assignment(url)",
        ),
        (
            f"{_BACKEND_SET}._tied",
            "place.backend.bound_to(tie)",
            "place.backend.bound_to(tie[:-2])",
        ),
    ),
    "take-a-copy-for-the-original": _sabotage(
        "copies", ["stranger"], ("dispersal.local.copies:is_same_copy", None, "return True")
    ),
    "trust-cached-listings": _sabotage(
        "cached listings", _LOSS, ("dispersal.commits.lease:caching_hazard", None, 'return ""')
    ),
    # Redundancy.
    "free-the-catalog-while-degraded": _sabotage(
        "degraded cleaning",
        ["margin"],
        (f"{_MARGINS}.of_catalog", None, "return self.full"),
        (
            "dispersal.upkeep.cleaner:Cleaner._can_replace_checkpoints",
            "self._margins.of_new_stripes() == self._margins.full and ",
            "",
        ),
    ),
    "move-data-to-weaker-stripes": _sabotage(
        "degraded cleaning", ["margin"], (f"{_MARGINS}.at_best", None, "return -1")
    ),
    "remove-without-the-means": _sabotage(
        "tight removal",
        ["margin"],
        (f"{_MEMBERSHIP}:_require_means", None, "pass"),
        (f"{_MARGINS}.at_best", None, "return -1"),
        ("dispersal.upkeep.cleaner:Cleaner._room", None, "return 1 << 40"),
    ),
    "replace-without-room": _sabotage(
        "tight replacing",
        [*_LOSS, "margin"],
        (f"{_REPLACE}:_require_room", None, "pass"),
        ("verify.repair.copying:copy_fragments", None, "pass"),
        _NO_PREDECESSORS,
    ),
    "ignore-a-replaced-disk-that-comes-back": _sabotage(
        "replacing in doubt", ["durability", "margin"], _NO_PREDECESSORS
    ),
    # Giving data up, and the way forward.
    "count-a-fresh-disk-as-a-witness": _sabotage(
        "replacing in doubt", _LOSS, (f"{_BACKEND_SET}.is_witness", None, "return True")
    ),
    "say-nothing-of-a-stale-minority": _sabotage(
        "minorities",
        ["stale"],
        ("dispersal.assembly.opening:_findings", "may_be_stale=", "may_be_stale=False and "),
    ),
    "drop-a-commit-in-silence": _sabotage(
        "old clones",
        ["rollback"],
        ("dispersal.assembly.decision:_warnings", None, "return ()"),
    ),
    "take-denial-for-loss": _sabotage(
        "permissions",
        ["advice"],
        ("verify.status.backend_states:_cause_of", "if member.is_denied:", "if False:"),
    ),
    "stay-locked-out-in-key-mode": _sabotage(
        "key mode",
        ["lockout"],
        ("dispersal.assembly.decision:decide", "and not is_explained and not accepting:", ":"),
    ),
    "ignore-inodes": _sabotage(
        "few inodes",
        ["way forward"],
        ("dispersal.members.space:free_objects", None, "return math.inf"),
    ),
    # Restoring.
    "skip-pages-whose-disks-are-away": _sabotage(
        "restoring in an outage",
        ["restore"],
        (
            _VERDICT,
            "is_ours = stripe_id",
            "if self._skips: return Verdict.SKIP\n    is_ours = stripe_id",
        ),
    ),
    "forget-what-export-found": _sabotage(
        "restoring", ["restore"], ("verify.ledger:remember_damage", None, "pass")
    ),
    "ignore-noskip": _sabotage(
        "restoring",
        ["restore"],
        ("dispersal.files.stored_copies:StoredCopies.__init__", "= skip_known_pages", "= True"),
    ),
    # Status.
    "excuse-the-last-commit-after-a-crash": _sabotage(
        "status after a crash",
        ["can_lose"],
        (
            "verify.status.health:_after_listing",
            "space.measure(backend_set)",
            "if volume.head_status.unfinished: damage.clear(volume.catalog.position.commit_id)",
        ),
    ),
    "let-a-mount-answer-from-memory": _sabotage(
        "old clones",
        ["can_lose"],
        ("verify.status.health:_after_listing", "volume.survey(_LISTING_DEADLINE_S)", "True"),
    ),
    "hide-an-unfinished-change": _sabotage(
        "killed changes", ["unfinished"], ("verify.status.health:_unfinished", None, "return None")
    ),
    "advise-replacing-an-unlisted-place": _sabotage(
        "slips",
        ["advice"],
        ("verify.status.backend_states:_cause_of", "return Cause.UNLISTED", "return None"),
    ),
    # Liars.
    "believe-any-label": _sabotage(
        "liars",
        ["forgery", "fork", "secrecy", "can_lose"],
        ("dispersal.members.trust:Anchor.vouches_for", None, "return True"),
        # Else the forged commits would be caught by their own signatures.
        ("dispersal.base.signing:is_signed", None, "return True"),
    ),
}


def recorded_seeds():
    return json.loads(SEEDS.read_text())


@contextlib.contextmanager
def applied(name):
    """With None, nothing is changed."""
    with pytest.MonkeyPatch.context() as patch:
        for edit in ALL[name].edits if name else ():
            target = pkgutil.resolve_name(edit.function)
            function = inspect.unwrap(target.fget if isinstance(target, property) else target)
            function = getattr(function, "__func__", function)
            patch.setattr(function, "__code__", _edited(function, edit))
        yield


def _edited(function, edit):
    source = textwrap.dedent(inspect.getsource(function))
    if edit.old is None:
        head = re.match(r".*?\)( -> [^\n]*)?:\n", source[source.index("def ") :], re.DOTALL)
        source = f"{head[0]}    {edit.new}\n"
    else:
        pattern = r"\s+".join(map(re.escape, edit.old.split()))
        source, count = re.subn(pattern, lambda match: edit.new, source)
        if not count:
            raise LookupError(f"{edit.function} no longer has {edit.old!r}; edit {__file__}")
    module = compile(source, f"<sabotaged {edit.function}>", "exec")
    return next(
        code for code in module.co_consts if getattr(code, "co_name", "") == function.__name__
    )
