"""The judges. Each looks at the disks for itself, and raises Violation if a promise is broken."""

from dataclasses import dataclass, replace
from itertools import combinations

from dispersal.fragments import fragment
from tests.simulation.disks import holdings
from tests.simulation.model import File, Model, State, state_of
from tests.simulation.onlooker import contents_of, look, without
from verify.status.record import Action, BackendState
from verify.status.record import State as Health


class Violation(AssertionError):
    def __init__(self, oracle, text):
        super().__init__(f"{oracle}: {text}")
        self.oracle = oracle


@dataclass(frozen=True)
class Moment:
    contents: dict
    model_index: int
    acknowledged: int
    # Less the fragments that a liar withholds: that fault has already taken them from the margin.
    usable: dict


class Oracles:
    def __init__(self, site, promises):
        self._site = site
        self._promises = promises
        self._rack = site.rack

    def look(self, contents):
        return look(self._site.stored.file, contents)

    def moment(self):
        promises = self._promises
        index, acknowledged = len(promises.models) - 1, promises.model.acknowledged
        contents = contents_of(self._rack.disks)
        usable = {d: d.lies.given(each) if d.lies else each for d, each in contents.items()}
        return Moment(contents, index, acknowledged, usable)

    def check_step(self, before, random):
        """After any step in which no fault has destroyed anything."""
        self.check_strangers()
        self._check_handovers()
        self._check_secrecy()
        now = contents_of(self._rack.disks)
        if now == before.contents:
            return
        has_deleted = any(
            not name.startswith("leases/") and name not in now.get(disk, ())
            for disk, objects in before.contents.items()
            for name in objects
        )
        if has_deleted or random.random() < 0.15:
            candidates = [disk for disk in now if disk.fragments()]
            size = min(random.randint(1, max(1, self._promises.spare)), self._promises.spare)
            lost = random.sample(candidates, min(size, len(candidates)))
            sight = self.look(without(now, lost))
            keys = [host.file.public_key for host in self._site.hosts if host.file.public_key]
            if keys and self._promises.shortfall(sight):
                # Without its key, a migrated volume believes the strictest label of any old disk.
                sight = look(
                    replace(self._site.stored.file, public_key=keys[0]), without(now, lost)
                )
            if self._promises.shortfall(sight):
                self.check_durability()
                self._check_margins(before, sight, lost)

    def check_durability(self):
        """With every disk that still exists, all that was acknowledged reads."""
        if shortfall := self._promises.shortfall(self.look(contents_of(self._rack.disks))):
            raise Violation("durability", f"with every surviving disk, {shortfall}")

    def _check_margins(self, before, sight, lost):
        """A file that nobody has touched can lose as many disks as it could before the step."""
        missing = {
            path: file
            for path, file in self._untouched(before).items()
            if not sight.has(path, file)
        }
        if not missing:
            return
        for others in [lost, *combinations(before.contents, len(lost))]:
            earlier = self.look(without(before.usable, others))
            missing = {path: file for path, file in missing.items() if earlier.has(path, file)}
            if not missing:
                return
        raise Violation(
            "margin",
            f"{list(missing)} could lose any {len(lost)} disks before this step, and now cannot "
            f"lose {lost}: {self._promises.shortfall(sight)}",
        )

    def _untouched(self, before):
        first, *later = self._promises.models[before.model_index :]
        states = first.states[before.acknowledged :] + [s for each in later for s in each.states]
        files = {} if self._promises.is_forgiven else states[0].by_path()
        for state in states[1:]:
            other = state.by_path()
            files = {path: file for path, file in files.items() if other.get(path) == file}
        return {path: file for path, file in files.items() if not self._promises.is_excused(file)}

    def check_strangers(self):
        for disk, objects in self._promises.untouchable.items():
            if changed := {name for name, _ in disk.objects.items() ^ objects.items()}:
                raise Violation("stranger", f"{disk} is not ours, and {sorted(changed)} changed")

    def _check_secrecy(self):
        """The liars together never hold enough of a stripe to read it."""
        liars, secrecy = self._promises.liars, self._site.stored.layout.secrecy
        for disk in liars:
            for name in disk.fragments():
                if fragment.parse_header(disk.objects[name]).stripe.layout.secrecy != secrecy:
                    raise Violation("secrecy", f"{name} was sent to {disk} in another mode")
        held = holdings(disk.objects for disk in liars) if secrecy != "key" else {}
        if readable := [stripe for (stripe, _), (n, needed) in held.items() if n >= needed]:
            raise Violation("secrecy", f"{liars} alone can read stripe {readable[0]:x}")

    def _check_handovers(self):
        for model, (found, known) in self._promises.handovers.items():
            promised = [model.states[model.acknowledged], *model.states[model.acknowledged : known]]
            if not any(found.could_be(state) for state in promised):
                raise Violation(
                    "fence", "a writer that was taken over acknowledged what the new one lacks"
                )

    def adopt(self, volume, hidden_commits):
        """A writer has opened. Returns its model, which binds from now on."""
        promises = self._promises
        sight = self.look(contents_of(self._rack.disks))
        if sight.state is None:
            raise Violation("durability", f"a writer opened, and a reader cannot: {sight.remark}")
        if not (own := state_of(volume, with_data=False)).could_be(sight.state):
            raise Violation("fork", f"a writer opened at {own}, and the disks show {sight.state}")
        states = promises.matches(sight.state)
        # What left no trace cannot be missed. What left one must be spoken of.
        is_loud = bool(volume.head_status.warnings)
        if not states and hidden_commits and (is_loud or not any(hidden_commits.values())):
            promises.is_forgiven = True
            states = promises.matches(sight.state)
        if not states:
            raise Violation("rollback", f"a writer opened, and {promises.shortfall(sight)}")
        found = _common(sight.state, states)
        if promises.is_forgiven:
            promises.doom_all_pages()
            promises.handovers.clear()
            promises.is_forgiven = False
        else:
            promises.handovers[promises.model] = (found, len(promises.model.states))
        promises.models.append(Model(found, self._site.random))
        return promises.model

    def check_reads(self, opening):
        """A writer gives back what it was given, or an error."""
        seen = state_of(opening.volume)
        if not seen.could_be(opening.model.now):
            raise Violation("read", f"a writer shows {seen} in place of {opening.model.now}")
        if seen != opening.model.now and not self._promises.is_troubled:
            raise Violation("read", f"with nothing wrong, a writer can read only {seen}")
        return seen

    def check_lockout(self, opening, error):
        """The refusal to open a `key` volume that was rolled back names a way on, which works."""
        is_barred = any(disk.is_barred for disk in self._rack.disks)
        if opening.options.get("accept_loss") and not is_barred:
            raise Violation("lockout", f"in spite of --accept-loss: {error}") from error

    def check_currency(self, volume, seen):
        """A reader that has just opened at an older state than the last acknowledged says so."""
        head, promises = volume.head_status, self._promises
        if not (promises.matches(seen) or head.doubt or head.warnings or promises.hidden_commits()):
            raise Violation("stale", f"a reader shows the old state {seen} without a word")

    def check_truth(self, seen):
        """Whatever a reader shows, some writer once held."""
        if not any(seen.could_be(state) for state in self._promises.all_states()):
            raise Violation("forgery", f"a reader shows {seen}, which nobody wrote")

    def check_status(self, status, host, random):
        """Without any `can_lose` backends and all state, everything acknowledged reads."""
        has_claim = status.can_lose or status.state in (Health.HEALTHY, Health.DEGRADED)
        if not has_claim or self._promises.hidden_commits():
            return
        urls = {*host.file.backends, *(each.url for each in status.backends)}
        disks = [disk for disk in self._rack.reachable() if disk.place in urls]
        # Those that hold the most are the likeliest to be missed.
        random.shuffle(disks)
        fullest = sorted(disks, key=lambda disk: -len(disk.fragments()))
        for lost in {tuple(each[: status.can_lose]): 0 for each in (fullest, disks)}:
            if shortfall := self._promises.shortfall(self.look(without(contents_of(disks), lost))):
                raise Violation(
                    "can_lose",
                    f"status says {status.state}, can lose {status.can_lose}; "
                    f"without {list(lost)} {shortfall}",
                )

    def check_advice(self, status, advice, host):
        """Neither a new disk nor a loss is advised for what the operator can mend."""
        listed = set(host.file.backends) | {each.url for each in status.backends}
        barred = [d for d in self._rack.plugged() if d.is_barred and not d.offline]
        barred = [disk for disk in barred if disk in self._promises.members and not disk.lies]
        if advice.action is Action.ACCEPT_LOSS and (
            barred := [d for d in barred if d.place in listed]
        ):
            raise Violation("advice", f"--accept-loss is advised while {barred} only deny access")
        if advice.action is Action.REPLACE:
            disk = self._rack.places.get(advice.url)
            away = {each.slot for each in status.backends if each.state is BackendState.OFFLINE}
            if disk in barred and not disk.is_ailing and advice.slot in away:
                raise Violation("advice", f"a new disk is advised for {disk}, which denies access")
            is_sound = disk in self._rack.reachable() and not (disk.is_ailing or disk.lies)
            is_left_out = advice.url not in host.file.backends and not status.mounted
            if is_sound and is_left_out and disk in self._promises.members:
                raise Violation("advice", f"a new disk is advised for {disk}, which is not listed")


def _common(seen, states):
    """`seen`, with the content that it lacks filled in wherever all of `states` agree on it."""

    def files(view, found):
        filled = {}
        for name, file in found.items():
            versions = {state.by_path()[view, name].data for state in states}
            is_known = file.data is None and len(versions) == 1
            filled[name] = File(file.mode, versions.pop()) if is_known else file
        return filled

    snapshots = {view: files(view, found) for view, found in seen.snapshots.items()}
    return State(files(None, seen.files), snapshots)


def check_counts(volume):
    """Cleaning trusts these two sums."""
    rows = volume.catalog.database.rows
    assert not rows(
        "SELECT id FROM page WHERE refs != (SELECT count(*) FROM extent WHERE page = id)"
        " + (SELECT count(*) FROM old_extent WHERE page = id)"
    )
    assert not rows(
        "SELECT id FROM stripe AS s WHERE kind != 2 AND live_bytes != "
        "(SELECT total(stored) FROM page WHERE stripe = s.id AND refs > 0)"
    )
