"""The judges of what must never happen. Each looks at the disks for itself."""

from itertools import combinations

from backends.protocol import LABEL_PREFIX
from dispersal.members.marks import LEASE_PREFIX
from dispersal.upkeep.reaper import GRACE_S
from tests.simulation.oracles.excuses import Excuse
from tests.simulation.oracles.model import File, Model, State, state_of
from tests.simulation.oracles.onlooker import (
    contents_of,
    headers_sent_to,
    without,
    without_commits_repaired,
    without_rot,
    without_silent_loss,
)
from tests.simulation.oracles.progress import SETTLE_S
from tests.simulation.world.disks import Ailment, holdings
from verify.status.record import Action, BackendState
from verify.status.record import State as Health


class Safety:
    def __init__(self, site, promises, verdicts):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._verdicts = verdicts
        self._look, self._violation = promises.onlooker.look, verdicts.violation

    def check_step(self, before, random):
        """Since `before`, no fault has destroyed anything. Commands may be at any point."""
        self._check_secrecy()
        self._check_strangers()
        self._check_handovers()
        now = self._promises.moment()
        if now.contents == before.contents:
            return
        gone = [
            name
            for disk, objects in before.contents.items()
            for name in objects.keys() - now.contents.get(disk, {}).keys()
        ]
        if any(name.startswith(LABEL_PREFIX) for name in gone):
            self._check_settings(now)
        has_deleted = any(not name.startswith(LEASE_PREFIX) for name in gone)
        is_ailing = not all(self._rack.is_sound(disk, before.time_s) for disk in self._rack.disks)
        if has_deleted or random.random() < (0.7 if is_ailing else 0.1):
            spare, candidates = self._promises.spare, [d for d in now.contents if d.fragments()]
            size = min(random.choice([1, spare, spare]), spare, len(candidates))
            lost = random.sample(candidates, size)
            if self._promises.shortfall(self._look(without(now.contents, lost))):
                self.check_durability()
                self._check_margins(before, now, lost)

    def check_durability(self):
        """With every disk that still exists, all that was acknowledged reads."""
        promises = self._promises
        if shortfall := promises.shortfall(self._look(contents_of(self._rack.disks))):
            # A replacement can have been filled from backends that were all put back in time.
            is_erased = promises.changes and promises.hidden_commits(promises.members())
            text = f"with every surviving disk, {shortfall}"
            self._verdicts.unless(Excuse.ERASED_COMMIT if is_erased else None, "durability", text)
            promises.is_forgiven = True

    def _check_margins(self, before, now, lost):
        """A file that nobody has touched can lose as many disks as it could before the step."""
        sight, untouched = self._look(without(now.contents, lost)), self._untouched(before)
        missing = {path: file for path, file in untouched.items() if not sight.has(path, file)}
        if not (missing := self._surviving_any(missing, before.usable, lost)):
            return
        unread = self._look(without_silent_loss(without(now.contents, lost)))
        unrepaired = without_commits_repaired(before.usable, before.time_s - GRACE_S - SETTLE_S)
        excuse = None
        if all(unread.has(*each) for each in missing.items()):
            excuse = Excuse.LOSS_UNSEEN
        elif not self._surviving_any(missing, unrepaired, lost):
            excuse = Excuse.REPAIRED_ONCE_FREED
        text = (
            f"{list(missing)} could lose any {len(lost)} disks before this step, and now "
            f"cannot lose {lost}: {self._promises.shortfall(sight)}"
        )
        self._verdicts.unless(excuse, "margin", text)

    def _surviving_any(self, files, contents, lost):
        """Those that read without any disks as many as `lost`."""
        for others in [lost, *combinations(contents, len(lost))]:
            if files:
                sight = self._look(without(contents, others))
                files = {path: file for path, file in files.items() if sight.has(path, file)}
        return files

    def _untouched(self, before):
        states = self._promises.states_since(before)
        files = {} if self._promises.is_forgiven else states[0].by_path()
        for state in states[1:]:
            other = state.by_path()
            files = {path: file for path, file in files.items() if other.get(path) == file}
        return {path: file for path, file in files.items() if not self._promises.is_excused(file)}

    def _check_settings(self, now):
        """What a command has changed stays so, until another changes it."""
        promises = self._promises
        if promises.is_forgiven or not promises.changes or (census := now.census) is None:
            return
        if (code := (census.layout.k, census.layout.m)) not in promises.code.possible:
            self._violation("change", f"the code is {code}, and not {promises.code.possible}")
        members = {disk: now.contents[disk] for disk in census.members}
        possible = promises.passphrase.possible
        if members and not any(promises.onlooker.opens_with(each, members) for each in possible):
            self._violation("change", f"the passphrase is not {possible} any more")

    def _check_strangers(self):
        for disk, objects in self._promises.untouchable.items():
            if changed := {name for name, _ in disk.objects.items() ^ objects.items()}:
                self._violation("stranger", f"{disk} is not ours, and {sorted(changed)} changed")
        for disk, (since_s, received) in self._promises.retired.items():
            if disk.received != received and self._rack.is_sound(disk, since_s):
                self._violation("stranger", f"{disk} has been replaced, and is written to again")

    def _check_secrecy(self):
        """The liars together are never sent enough of a stripe to read it."""
        liars, secrecy = self._promises.liars, self._site.stored.layout.secrecy
        for disk in liars:
            if any(header.stripe.layout.secrecy != secrecy for header in headers_sent_to(disk)):
                self._violation("secrecy", f"{disk} was sent a fragment in another mode")
        held = holdings(disk.received for disk in liars) if secrecy != "key" else {}
        if readable := [stripe for (stripe, _), (n, needed) in held.items() if n >= needed]:
            self._violation("secrecy", f"{liars} alone can read stripe {readable[0]:x}")

    def _check_handovers(self):
        for model, (found, known) in self._promises.handovers.items():
            promised = [model.states[model.acknowledged], *model.states[model.acknowledged : known]]
            if not any(found.could_be(state) for state in promised):
                self._violation(
                    "fence", "a writer that was taken over acknowledged what the new one lacks"
                )

    def adopt(self, process, hidden_commits):
        """A writer has opened. Returns its model, which binds from now on."""
        promises, volume = self._promises, process.volume
        own = state_of(volume, with_data=False)
        if self._is_overtaken(process):
            promises.handovers[model := Model(own, None)] = (own, 1)
            return model
        sight = self._look(contents_of(self._rack.disks))
        if sight.state is None:
            self._violation("durability", f"a writer opened, and a reader cannot: {sight.remark}")
        if not own.could_be(sight.state):
            self._violation("fork", f"a writer opened at {own}, and the disks show {sight.state}")
        if not promises.matches(sight.state):
            # What left no trace cannot be missed. What left one must be spoken of.
            hidden = hidden_commits | promises.hidden_commits()
            is_told = hidden and (volume.head_status.warnings or not any(hidden.values()))
            text = f"a writer opened, and {promises.shortfall(sight)}"
            self._verdicts.unless(Excuse.ERASED_COMMIT if is_told else None, "rollback", text)
            promises.is_forgiven = True
            self.check_truth(sight.state)
        found = _common(sight.state, promises.matches(sight.state))
        if promises.is_forgiven:
            self._give_up_the_past(process)
        else:
            promises.handovers[promises.model] = (found, len(promises.model.states))
        promises.models.append(Model(found, None))
        return promises.model

    def _is_overtaken(self, process):
        """A later writer has opened while this one was still on its way."""
        return any(
            other.term > process.term and other.opened_s > process.started_s
            for other in self._site.processes
            if other.model is not None
        )

    def _give_up_the_past(self, process):
        promises = self._promises
        promises.doom_all_pages()
        promises.handovers = {}
        for setting in (promises.passphrase, promises.code, promises.schedule):
            setting.forget_successes()
        promises.is_forgiven = any(
            each.options.get("accept_loss") and each.volume is None and each is not process
            for each in self._site.running()
        )

    def check_reads(self, process):
        """A writer gives back what it was given, or an error."""
        seen = state_of(process.volume)
        if not seen.could_be(process.model.now):
            self._violation("read", f"a writer shows {seen} in place of {process.model.now}")
        return seen

    def check_lockout(self, process, began, error):
        """The refusal to open a `key` volume that was rolled back names a way on, which works."""
        is_barred = any(d.is_barred or d.troubled_s >= began.time_s for d in self._rack.disks)
        if process.options.get("accept_loss") and not is_barred:
            self._violation("lockout", f"in spite of --accept-loss: {error}")

    def check_currency(self, volume, began, hidden_commits, seen):
        """A reader that has just opened at an older state than the last acknowledged says so."""
        head, promises = volume.head_status, self._promises
        if not (promises.matches(seen, began) or head.doubt or head.warnings):
            excuse = Excuse.ERASED_COMMIT if hidden_commits or promises.hidden_commits() else None
            text = f"a reader shows the old state {seen} without a word"
            self._verdicts.unless(excuse, "stale", text)

    def check_truth(self, seen):
        """Whatever a reader shows, some writer once held."""
        if not any(seen.could_be(state) for state in self._promises.all_states()):
            self._violation("forgery", f"a reader shows {seen}, which nobody wrote")

    def check_status(self, status, host, began, random):
        """Without any `can_lose` backends and all state, everything acknowledged reads.

        That must have been so when it began or when it ended, unless a fault struck between.
        """
        promises = self._promises
        has_claim = status.can_lose or status.state in (Health.HEALTHY, Health.DEGRADED)
        if not has_claim or self._site.struck_s >= began.time_s:
            return
        urls = {*host.file.backends, *(each.url for each in status.backends)}
        disks = [d for d in self._rack.reachable() if not urls.isdisjoint((d.place, d.alias))]
        # Those that hold the most are the likeliest to be missed.
        random.shuffle(disks)
        fullest = sorted(disks, key=lambda disk: -len(disk.fragments()))
        now = contents_of(disks)
        then = {disk: objects for disk, objects in began.contents.items() if disk in now}

        def shortfall(lost, view=lambda contents: contents):
            sights = (self._look(view(without(each, lost))) for each in (now, then))
            found = promises.shortfall(next(sights), began)
            return found and promises.shortfall(next(sights), began) and found

        for lost in {tuple(each[: status.can_lose]): 0 for each in (fullest, disks)}:
            if found := shortfall(lost):
                excuse = Excuse.ERASED_COMMIT if promises.hidden_commits() else None
                self._verdicts.unless(
                    excuse or (None if shortfall(lost, without_rot) else Excuse.ROT_UNSEEN),
                    "can_lose",
                    f"status says {status.state}, can lose {status.can_lose}; "
                    f"without {list(lost)} {found}",
                )

    def check_advice(self, status, advice, host, began):
        """Neither a new disk nor a loss is advised for what the operator can mend."""
        is_drastic = advice.action in (Action.ACCEPT_LOSS, Action.REPLACE)
        if not is_drastic or self._site.struck_s >= began.time_s:
            return
        members = [d for d in self._promises.members() if self._rack.is_plugged(d) and not d.lies]
        barred = [d for d in members if d.is_barred and d.ailments <= {Ailment.DENIED}]
        barred = [disk for disk in barred if not disk.was_slow(began.time_s - SETTLE_S)]
        listed = set(host.file.backends) | {each.url for each in status.backends}
        if advice.action is Action.ACCEPT_LOSS:
            if barred := [disk for disk in barred if disk.place in listed]:
                self._violation("advice", f"--accept-loss is advised while {barred} deny access")
            return
        disk = self._rack.places.get(advice.url)
        away = {each.slot for each in status.backends if each.state is BackendState.OFFLINE}
        if disk in barred and advice.slot in away:
            self._violation("advice", f"a new disk is advised for {disk}, which denies access")
        is_left_out = advice.url not in host.file.backends and not status.mounted
        is_settled = not self._promises.has_changed_since(began.time_s)
        if is_left_out and is_settled and disk in members and not disk.is_troubled:
            self._violation("advice", f"a new disk is advised for {disk}, which is not listed")
        if is_settled and not status.mounted and began.census and advice.slot in away:
            holder = began.census.by_slot.get(advice.slot)
            is_known = holder in members and began.census.last_places[advice.slot] == holder.place
            if is_known and holder.place not in listed and not holder.is_troubled:
                self._violation("advice", f"a new disk is advised for {holder}, which has moved")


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
