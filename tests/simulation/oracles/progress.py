"""The judges of what must succeed. The world knows what it has broken, and when.

Each is given a process, and the moment at which it began what is being judged.
"""

import errno
import math

from backends.binding import is_label
from dispersal.commits.admission import Refused
from dispersal.commits.lease import CACHE_S, LEASE_S, Busy
from dispersal.members.marks import claim_name
from dispersal.upkeep.cleaner import NoRoom
from dispersal.upkeep.mover import NotMoved
from tests.simulation.oracles.excuses import Excuse
from tests.simulation.oracles.known_faults import Hazard
from tests.simulation.oracles.model import PAGE
from tests.simulation.oracles.onlooker import contents_of, has_later_claim
from tests.simulation.world.disks import Rotten, holdings, is_bucket
from tests.simulation.world.wire import LATEST_S
from verify.status.record import BackendState
from verify.status.record import State as Health

# A running mount has this long to notice that a backend is back.
SETTLE_S = 15.0
# And this much longer while its last question to a throttled bucket is unanswered.
_THROTTLED_PROBE_S = 60.0
_POLL_S = 3.0
DURABLE_S = 5.0
FOLLOW_S = 8.0
READ_S = 30.0
SNAPSHOT_S = 30.0
# From the end of the last fault. A repair that has failed three times rests for 8 minutes.
HEAL_S = 900.0


class Progress:
    def __init__(self, site, promises, verdicts):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._verdicts = verdicts

    def refused_write(self, process, began, error):
        """A change, an fsync, a snapshot or `gc`: while a quorum is sound and has room."""
        excuse = self.why_not_write(process, began, error)
        if isinstance(error, NotMoved | NoRoom):
            excuse = excuse or self._why_not_well(process, began)
        if getattr(error, "errno", 0) == errno.ENOSPC and process.model:
            # The smallest stripe holds two pages.
            pages = process.model.unsynced_pages
            if any(disk.is_tight_after(pages * PAGE, pages // 2) for disk in self._rack.disks):
                excuse = excuse or Excuse.NO_ROOM
        # Opening reads the catalog, and a write may read the rest of its page.
        if not isinstance(error, Refused) or process.model is None:
            excuse = excuse or self._why_not_read(process, began)
        self._judge_refusal(excuse, process, began, error)

    def refused_read(self, process, began, error):
        """Opening, or reading: while the sound backends hold enough."""
        excuse = self._why_not_host(process, began, error) or self._why_not_read(process, began)
        self._judge_refusal(excuse, process, began, error)

    def refused_change(self, process, began, error):
        """Of members or code, rightly typed: while all is well and no other change is at work."""
        excuse = self.why_not_write(process, began, error) or self._why_not_well(process, began, 1)
        if not process.term and self._may_be_held(process):
            excuse = Excuse.LEASE_HELD
        self._judge_refusal(excuse, process, began, error)

    def _judge_refusal(self, excuse, process, began, error):
        self._unless(excuse, "refusal", f"{process} is refused: {error}", process, began)

    def check_unread(self, process, began, seen):
        """A file that a process cannot read, the sound backends cannot give back either."""
        if unread := [path for path, file in seen.by_path().items() if file.data is None]:
            # Only what nobody has changed or deleted meanwhile.
            states = [each.by_path() for each in self._promises.states_since(began)]
            sights = self._sights_of_sound(process, began)
            for path in unread:
                file = states[0].get(path)
                if file and file.data and all(state.get(path) == file for state in states):
                    is_there = all(sight.has(path, file) for sight in sights)
                    excuse = self._why_not_host(process, began) or self._why_not_current(
                        process, began
                    )
                    excuse = excuse if is_there else Excuse.TOO_FEW_FRAGMENTS
                    self._unless(excuse, "read", f"{process} cannot read {path}", process, began)

    def check_promptness(self, process, began, seen):
        """A read does not wait for a backend that it can do without."""
        if self._site.now_s - began.time_s > READ_S:
            excuse = self._why_not_host(process, began)
            if not all(sight.state == seen for sight in self._sights_of_sound(process, began)):
                excuse = Excuse.TOO_FEW_FRAGMENTS
            since_s, disks = self._since_s(process, began), self._rack.disks
            if any(disk.was_slow(since_s, or_hung=False) for disk in disks):
                excuse = Excuse.NOT_KEEPING_UP
            text = f"{process} has taken {self._site.now_s - began.time_s:.0f} s to read {seen}"
            self._unless(excuse, "delay", text, process, began)

    def check_lease(self, new):
        """A writer that could renew its lease loses it to `--take-over` alone."""
        for old in self._site.running():
            is_earlier = old.is_writer and old.opened_s < new.started_s and old.term < new.term
            if is_earlier and not (new.options.get("take_over") or old.is_ending):
                since_s = max(old.started_s, new.started_s - LEASE_S - CACHE_S)
                excuse = self._why_no_quorum(old, since_s, [self._promises.moment()])
                if any(old.term < each.term < new.term for each in self._site.processes):
                    excuse = Excuse.TAKEN_OVER
                excuse = Excuse.STOPPED if old.stopped_until_s >= since_s else excuse
                text = f"{new} has opened for writing beside {old}"
                self._verdicts.unless(excuse, "lease", text, *self._hazards(since_s))

    def check_committed(self, process, began, index):
        """The state of that index was reached DURABLE_S ago, and nobody has asked for an fsync."""
        model = process.model
        if index <= model.acknowledged or model is not self._promises.model:
            return
        seen = self._promises.onlooker.look(contents_of(self._rack.disks)).state
        if seen is None or not any(seen.could_be(state) for state in model.states[index:]):
            excuse = self.why_not_write(process, began) or self._why_not_quickly(process, began)
            text = f"{process} has not stored a change within {DURABLE_S:.0f} s"
            self._unless(excuse, "commit", text, process, began)

    def check_parity(self, process, began):
        """After an fsync. While every backend answers, all that is accepted gets its parity."""
        now, since_s = self._promises.moment(), self._since_s(process, began)
        # While it sleeps it takes no backend back.
        since_s = process.started_s if process.sleep_s else since_s
        old, spare = holdings(began.contents.values()), self._promises.spare
        held = holdings(now.contents.values()).items()
        if not any(key not in old and count < needed + spare for key, (count, needed) in held):
            return
        if (census := now.census) is None or self._promises.has_changed_since(since_s):
            return
        for stripe, disk, _ in census.lacking:
            # The head may be a later commit, which is still on its way.
            if (stripe.id, stripe.is_commit) not in old and stripe.id != census.head_id:
                is_answering = all(
                    self._serves(each, process, since_s) and not each.was_filled(since_s)
                    for each in census.holders
                )
                excuse = self.why_not_write(process, began, ignore_room=True)
                text = f"every backend answers, and {disk} lacks a fragment of {stripe.id:x}"
                excuse = excuse if is_answering else Excuse.NOT_ALL_WELL
                excuse = Excuse.LABEL_LOST if _lacks_a_label(census) else excuse
                return self._unless(excuse, "parity", text, process, began)

    def check_following(self, process, began, seen):
        """What was acknowledged FOLLOW_S ago has reached a follower."""
        if not self._promises.matches(seen, began):
            excuse = self._why_not_host(process, began) or self._why_not_read(process, began)
            excuse = excuse or self._why_not_quickly(process, began)
            # It asks one backend at a time.
            excuse = excuse or self._why_not_well(process, began)
            excuse = Excuse.ASLEEP if process.sleep_s else excuse
            self._unless(excuse, "follower", f"{process} stays at {seen}", process, began)

    def check_schedule(self, process, began):
        """A change from before the present interval is in a snapshot. Judged at a wait's end."""
        now_s, schedule = self._site.now_s, self._promises.schedule
        if len(set(schedule.possible)) > 1 or (every_s := schedule.possible[0]) is None:
            return
        due_s = now_s // every_s * every_s
        changes = [start_s for start_s, end_s in process.changes_s if end_s < due_s]
        is_late = now_s - max(due_s, began.time_s) >= SNAPSHOT_S
        if not (changes and is_late and schedule.attempts[-1].ended_s < due_s):
            return
        census = self._promises.moment().census
        if census and max(census.snapshot_times_s, default=-1) < int(max(changes)):
            excuse = self.why_not_write(process, began) or self._why_not_quickly(process, began)
            is_outage = self._why_no_quorum(process, due_s - _POLL_S, [began]) is not None
            text = f"the snapshot that was due at {due_s:.0f} s has not been taken"
            hazards = [Hazard.OUTAGE_WHEN_DUE] * is_outage
            self._unless(excuse, "snapshot", text, process, began, *hazards)

    def why_not_healed(self, process, began):
        """Every fault has ended. None where the mount must restore full redundancy by itself."""
        census, since_s = began.census, began.time_s + SETTLE_S
        if census is None or not all(self._serves(d, process, since_s) for d in census.holders):
            return Excuse.NOT_ALL_WELL
        if census.is_changing or self._promises.has_changed_since(began.time_s):
            return Excuse.CHANGE_UNFINISHED
        if process.sleep_s:
            return Excuse.ASLEEP
        if _lacks_a_label(census):
            return Excuse.LABEL_LOST
        if self._promises.may_have_lost_pages:
            return Excuse.TOO_FEW_FRAGMENTS
        if any(disk.was_tight(since_s) for disk in census.members):
            return Excuse.NO_ROOM
        return self._why_not_host(process, began) or self._why_not_current(process, began)

    def is_healed(self):
        """Rot waits for a read or a check."""
        census = self._promises.moment().census
        return census and all(isinstance(data, Rotten) for _, _, data in census.lacking)

    def check_healed(self, process, began):
        if not self.is_healed():
            census = self._promises.moment().census
            lacking = (
                [f"{d} {stripe.id:x}" for stripe, d, _ in census.lacking] if census else ["all"]
            )
            text = f"{HEAL_S:.0f} s after the last fault, fragments are lacking: {lacking[:6]}"
            excuse = self.why_not_healed(process, began)
            self._verdicts.unless(excuse, "healing", text, *self._hazards(began.time_s))

    def check_status(self, process, began, status):
        """A sound backend is not out of use, and a sound volume is healthy."""
        since_s, out_of_use = self._since_s(process, began), ("offline", "read-only")
        for backend in (each for each in status.backends if each.state in out_of_use):
            disk = self._holder(backend.slot, began)
            if self._serves(disk, process, since_s):
                excuse = self._why_not_host(process, began) or self._why_not_current(process, began)
                if self._promises.has_changed_since(since_s):
                    excuse = Excuse.CHANGE_UNFINISHED
                if disk.was_tight(since_s):
                    excuse = Excuse.NO_ROOM
                text = f"{disk} is sound, and status says {backend.state}: {backend.problem}"
                return self._unless(excuse, "understated", text, process, began)
        if status.state is not Health.HEALTHY:
            excuse = self._why_not_well(process, began) or self._why_not_host(process, began)
            excuse = excuse or self._why_not_current(process, began)
            faults = [b.problem for b in status.backends if b.state is not BackendState.ONLINE]
            is_damage = faults and all(each.endswith("missing or bad") for each in faults)
            text = f"all is well, and status says {status.state}: {status.reason} {faults}"
            hazards = [Hazard.MENDED_DAMAGE] * bool(is_damage and self._has_had_a_fault())
            self._unless(excuse, "understated", text, process, began, *hazards)

    def check_report(self, process, began, report):
        """A check or an alarm tells of no damage while there is none."""
        if report.damaged:
            excuse = self._why_not_well(process, began) or self._why_not_host(process, began)
            excuse = excuse or self._why_not_current(process, began)
            self._unless(excuse, "alarm", f"all is well, and {report.damaged[0]}", process, began)

    def why_not_write(self, process, began, error=None, *, ignore_room=False):
        """None if nothing that the world has done explains a write that fails."""
        if isinstance(error, Busy) and self._may_be_held(process):
            return Excuse.LEASE_HELD
        since_s, promises = self._since_s(process, began), self._promises
        # A quorum of the members before, during and after each change.
        earlier = [change.began for change in promises.changes if change.ended_s >= since_s]
        moments = [began, promises.moment(), *earlier]
        return (
            self._why_not_host(process, began, error)
            or self._why_not_current(process, began)
            or self._why_no_quorum(process, since_s, moments, ignore_room)
        )

    def _why_no_quorum(self, process, since_s, moments, ignore_room=False):
        for census in (moment.census for moment in moments):
            if census is None:
                return Excuse.NO_QUORUM
            sound = [disk for disk in census.holders if self._serves(disk, process, since_s)]
            if len(sound) < census.quorum:
                return Excuse.NO_QUORUM
            if not ignore_room and sum(not d.was_tight(since_s) for d in sound) < census.quorum:
                return Excuse.NO_ROOM
            staying = [d for d in sound if d not in census.leaving and not d.was_tight(since_s)]
            if census.leaving and len(staying) < census.layout.quorum:
                return Excuse.BEING_REMOVED
        return None

    def _why_not_read(self, process, began):
        promises = self._promises
        if promises.hidden_commits() or promises.erased_commits:
            return Excuse.ERASED_COMMIT
        for sight in self._sights_of_sound(process, began):
            if sight.state is None or None in (f.data for f in sight.state.by_path().values()):
                return Excuse.TOO_FEW_FRAGMENTS
            if process.model is None and (sight.remark or promises.shortfall(sight, began)):
                return Excuse.IN_DOUBT
        if process.model is None and process.wants_to_write:
            since_s = self._since_s(process, began)
            sound = [disk for disk in self._rack.disks if self._serves(disk, process, since_s)]
            roomy = [disk for disk in sound if not disk.was_tight(since_s)]
            if roomy != sound and "cannot be read" in self._look(roomy).remark:
                return Excuse.TOO_FULL_TO_VOUCH
        return None

    def _look(self, disks):
        return self._promises.onlooker.look(contents_of(disks))

    def _why_not_host(self, process, began, error=None):
        host, since_s = process.host, self._since_s(process, began)
        if process.stopped_until_s >= since_s:
            return Excuse.STOPPED
        if host.is_garbled:
            return Excuse.STATE_GARBLED
        is_enospc = error is None or getattr(error, "errno", 0) == errno.ENOSPC
        if is_enospc and (host.limit_bytes or host.was_full_s >= since_s):
            return Excuse.STATE_FULL
        return None

    def _why_not_current(self, process, began):
        """Why a process may have been left behind for good."""
        if process.is_mount and process.volume and process.volume.writer is None:
            is_held_back = process.wants_to_write or process.volume.head_status.may_lack_commits
            return Excuse.MOUNTED_READ_ONLY if is_held_back else None
        is_new = process.opened_s >= self._since_s(process, began)
        if process.wants_to_write and is_new and self.has_rival(process):
            return Excuse.LEASE_HELD
        if process.term and any(has_later_claim(d, process.term) for d in self._rack.disks):
            return Excuse.TAKEN_OVER
        if process.term and any(disk.listing_cache_s for disk in self._rack.disks):
            has_lapsed = self._why_no_quorum(process, process.started_s, [self._promises.moment()])
            if has_lapsed or process.stopped_until_s > process.started_s:
                return Excuse.LEASE_LAPSED
        return None

    def _why_not_quickly(self, process, began):
        since_s = self._since_s(process, began)
        for disk in self._rack.disks:
            # The client of a bucket tries for some seconds before it gives up.
            is_retried = is_bucket(disk.place) and not self._rack.is_sound(disk, since_s)
            if disk.was_slow(since_s) or is_retried:
                return Excuse.NOT_KEEPING_UP
        return None

    def _why_not_well(self, process, began, own_changes=0):
        """None if the volume has been whole, and all its backends sound, all the while."""
        promises = self._promises
        # A writer beside it may still be leaving out a backend that has only just come back.
        writers = [p for p in self._site.processes if p.term and p.ended_s >= began.time_s]
        since_s = min(self._since_s(each, began) for each in (process, *writers))
        if sum(change.ended_s >= since_s for change in promises.changes) > own_changes:
            return Excuse.CHANGE_UNFINISHED
        if not own_changes and any(disk.relabelled_s >= since_s for disk in self._rack.disks):
            return Excuse.CHANGE_UNFINISHED
        if self._site.destroyed_s >= since_s:
            return Excuse.NOT_ALL_WELL
        for other in self._site.processes:
            last_s = other.ended_s + LATEST_S if other.was_killed else other.stopped_until_s
            if other.wants_to_write and last_s >= since_s:
                return Excuse.NOT_ALL_WELL
        writers = (each for each in self._site.processes if each.term and each.opened_s >= since_s)
        if any(map(self.has_rival, writers)):
            return Excuse.LEASE_HELD
        if (census := began.census) is None or not census.is_whole or promises.may_have_lost_pages:
            return Excuse.NOT_ALL_WELL
        if not all(self._serves(disk, process, since_s) for disk in census.holders):
            return Excuse.NOT_ALL_WELL
        if any(disk.was_tight(since_s) for disk in census.holders):
            return Excuse.NO_ROOM
        return Excuse.ERASED_COMMIT if promises.hidden_commits() else None

    def _may_be_held(self, process):
        """By another writer: one that runs, or one that this host cannot know to have ended."""
        caching_s = CACHE_S * any(disk.listing_cache_s for disk in self._rack.disks)
        for other in self._site.processes:
            is_holder = other.wants_to_write or other.takes_the_lease
            if other is process or not (is_holder and other.wire.changed):
                continue
            is_trouble = any(not self._rack.is_sound(d, other.started_s) for d in self._rack.disks)
            is_trouble = is_trouble or any(d.was_tight(other.started_s) for d in self._rack.disks)
            lasts_s = 0
            if other.host is not process.host and (other.was_killed or is_trouble):
                lasts_s = float("inf") if other.sleep_s else LEASE_S + caching_s
            if other.ended_s + max(lasts_s, 20 * bool(caching_s)) >= process.started_s:
                return True
        return False

    def has_rival(self, process):
        """Another writer has sent a claim while this one was opening."""
        return any(
            other.wants_to_write and other.wire.changed and other is not process
            for other in self._site.processes
            if other.started_s < process.opened_s and other.opened_s > process.started_s
            if other.ended_s + LATEST_S > process.started_s
        )

    def _has_had_a_fault(self):
        """A writer leaves out the backends that a rival has claimed first."""
        writers = (each for each in self._site.processes if each.term)
        return (
            self._site.struck_s >= 0 or self._promises.changes or any(map(self.has_rival, writers))
        )

    def _sights_of_sound(self, process, began):
        """What the sound backends gave when it began, and what they give now."""
        since_s, look = self._since_s(process, began), self._promises.onlooker.look
        sound = [disk for disk in self._rack.disks if self._serves(disk, process, since_s)]
        then = {disk: began.contents[disk] for disk in sound if disk in began.contents}
        return [look(then), look(contents_of(sound))]

    def _serves(self, disk, process, since_s):
        if disk is None or not self._rack.is_sound(disk, since_s):
            return False
        names = {disk.place, disk.alias} & set(process.host.file.backends)
        # Those that it opened with count from its start.
        known_s = min(process.urls.values(), default=0)
        # It takes in no other that may be a backup.
        if claim_name(max(each.term for each in self._site.processes)) in disk.objects:
            known_s = max(since_s, known_s)
        return any(process.urls.get(name, math.inf) <= known_s for name in names)

    def _holder(self, slot, began):
        """None unless the same disk has held the slot all the while."""
        then, now = (
            m.census and m.census.by_slot.get(slot) for m in (began, self._promises.moment())
        )
        return now if then is now else None

    def _since_s(self, process, began):
        since_s = began.time_s - SETTLE_S
        if any(disk.was_throttled(since_s) for disk in self._rack.disks):
            since_s -= _THROTTLED_PROBE_S
        return max(process.started_s, since_s)

    def _unless(self, excuse, oracle, text, process, began, *hazards):
        hazards += self._hazards(self._since_s(process, began))
        self._verdicts.unless(excuse, oracle, text, *hazards)

    def _hazards(self, since_s):
        disks = self._rack.disks
        return (
            *[Hazard.SLOW_MEMBER] * any(disk.was_slow(since_s, or_hung=False) for disk in disks),
            *[Hazard.FULL_MEMBER] * any(disk.was_tight(since_s) for disk in disks),
        )


def _lacks_a_label(census):
    return not all(any(map(is_label, disk.objects)) for disk in census.members)
