"""One seed's story: programs work, accidents strike, an operator acts, and the oracles judge."""

import contextlib
import os
import tempfile
from functools import partial
from pathlib import Path
from random import Random

from dispersal.base.settings import commit_quorum
from tests.simulation.accidents import DiskAccidents, StateAccidents
from tests.simulation.commands import Commands
from tests.simulation.ending import Ending
from tests.simulation.hosts import Site
from tests.simulation.liars import Liars
from tests.simulation.operator import Operator
from tests.simulation.oracles import Oracles
from tests.simulation.processes import Processes
from tests.simulation.programs import Programs
from tests.simulation.promises import Promises
from tests.simulation.races import Races
from tests.simulation.restoring import Restoring
from tests.simulation.twins import Twins
from tests.simulation.volumes import SHAPES, new_volume, released_volume
from tests.simulation.wire import Crash

_MAX_ADVICE = 25
# Stories that start from a volume of format 1, which their first writer migrates.
_RELEASED_SHARE = 0.1
_RELEASED_KINDS = ("keyless", "none", "key", "perfect", "pool", "single-provider")
# These destroy fragments, so margins may fall in them.
_DESTRUCTIVE = {"roll back", "disk dies", "ruin and restore"}
# These can strike in the middle of another step.
_MISHAPS = ("ail", "unplug", "swap", "foreign", "fill", "delete state", "put state back")


class Failure(AssertionError):
    def __init__(self, plot, step, cause):
        self.seed = plot.seed
        self.kind = getattr(cause, "oracle", type(cause).__name__)
        super().__init__(
            f"seed {plot.seed} failed at step {step} ({cause!r:.600}); "
            f"replay it with: contrib/simulate --replay {plot.seed}"
        )


def run(plot, on_note=lambda text: None):
    """Needs `small_volumes`. Raises Failure."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="strewfs-story-", dir=memory) as directory:
        Story(plot, Path(directory), on_note).tell()


def _has_overlap(stored, plot):
    """Whether any two quorums share an honest backend. If not, no fence can hold against liars."""
    count = len(stored.contents)
    overlap = 2 * commit_quorum(stored.layout.widened(count), count) - count
    return overlap >= stored.layout.needed and "membership" not in plot.groups


class Story:
    def __init__(self, plot, directory, on_note):
        self._plot, random = plot, Random(f"{plot.seed} setting")
        stored = new_volume(*random.choice(plot.shapes), random.random() < 0.3)
        if random.random() < _RELEASED_SHARE and plot.shapes == SHAPES:
            stored = released_volume(random.choice(_RELEASED_KINDS))
        keeps_state = "state" in plot.groups or random.random() < 0.3
        self._site = site = Site(stored, directory, keeps_state, on_note)
        self._promises = promises = Promises(site)
        self._size_disks(random)
        self._oracles = oracles = Oracles(site, promises)
        disks, state = DiskAccidents(site, promises), StateAccidents(site)
        accidents = {
            "ail": disks.ail,
            "recover": disks.recover,
            "fill": disks.fill,
            "unplug": disks.unplug,
            "plug": disks.plug,
            "rotate": disks.rotate,
            "swap": disks.swap,
            "foreign": disks.bring_foreign,
            "deny": disks.deny,
            "clone": disks.clone,
            "roll back": disks.roll_back,
            "disk dies": disks.kill,
            "delete state": state.delete,
            "put state back": state.put_back,
            "garble state": state.garble,
            "fill state": state.fill,
        }
        mishaps = [accidents[name] for name in _MISHAPS if name in plot.kinds_of_step]
        rate = random.choice(plot.mishap_rates)
        self._processes = processes = Processes(site, promises, oracles, mishaps, rate)
        commands, programs = Commands(site, promises, oracles, processes), Programs(site, oracles)
        # Liars are fewer than the k that the volume starts with.
        min_k = stored.layout.k if "liars" in plot.groups else 1
        self._operator = operator = Operator(
            site,
            promises,
            oracles,
            processes,
            commands,
            min_k=min_k,
            has_small_disks="small disks" in plot.groups,
        )
        races = Races(site, promises, oracles, processes, programs)
        restoring = Restoring(site, promises, oracles, processes, commands, disks)
        liars = Liars(site, promises, may_hide_leases=_has_overlap(stored, plot))
        twins = Twins(site, promises, processes, commands, programs)
        self._ending = Ending(site, promises, oracles, processes, commands, operator)
        on_mount = ("change", "save", "sync", "snapshot", "read", "pour", "idle", "sleep", "clean")
        self._steps = accidents | {
            **{name: partial(self._on_mount, getattr(programs, name)) for name in on_mount},
            "follow": races.follow,
            "take over": races.take_over,
            "wake old writer": races.wake_old_writer,
            "lie": liars.lie,
            "stop lying": liars.stop,
            "practise": twins.practise,
            "second copy": twins.second_copy,
            "unmount": operator.unmount,
            "kill": operator.kill,
            "status": operator.status,
            "follow advice": operator.follow_advice,
            "gc": operator.collect,
            "repair": operator.repair,
            "export": operator.export,
            "add": operator.add,
            "remove": operator.remove,
            "replace": operator.replace,
            "reshape": operator.reshape,
            "rebalance": operator.rebalance,
            "passphrase": operator.change_passphrase,
            "attach too few": operator.attach_too_few,
            "ruin and restore": restoring.ruin_and_restore,
            "restore": restoring.restore_while_disks_are_away,
        }
        self._number = None
        site.note(f"{stored.layout} {stored.layout.secrecy} on {site.rack.disks}; {plot.groups}")

    def tell(self):
        try:
            for number, name in self._plot.steps:
                self._step(number, name, self._steps[name])
            if self._plot.has_ending:
                self._end()
        except (Exception, Crash) as error:
            raise Failure(self._plot, self._number, error) from error
        finally:
            for opening in self._site.running():
                with contextlib.suppress(Exception):
                    self._site.end(opening)

    def _size_disks(self, random):
        groups, site = self._plot.groups, self._site
        size_bytes, size_objects = random.choice([250_000, 400_000]), random.choice([35, 55])
        per_stripe = site.stored.layout.width if len(site.rack.disks) == 1 else 1
        for disk in site.rack.disks:
            if "small disks" in groups:
                disk.size_bytes = size_bytes * per_stripe * random.choice([1, 1, 1, 2])
            if "few inodes" in groups:
                disk.size_objects = len(disk.objects) + size_objects * per_stripe
            if "cached listings" in groups:
                disk.listing_cache_s = 20
        self._promises.is_troubled = bool(
            {"small disks", "few inodes", "cached listings"} & {*groups}
        )

    def _step(self, number, name, action):
        site, self._number = self._site, number
        site.reseed(f"{self._plot.seed}/{number}")
        site.note(f"--- {number}: {name}")
        before = self._oracles.moment()
        result = action()
        site.land_late_changes()
        if name in _DESTRUCTIVE:
            before = self._oracles.moment()
        self._oracles.check_step(before, Random(f"{self._plot.seed}/{number} judged"))
        return result

    def _on_mount(self, program):
        """Where the volume does not come up writable, the operator may ask why."""
        if writer := self._processes.current_writer() or self._operator.mount():
            self._processes.play(writer, program)
        elif self._site.random.random() < 0.5:
            self._operator.follow_advice()

    def _end(self):
        ending, status = self._ending, None
        self._step("end", "everything is stopped and put right", ending.stop_everything)
        host = self._site.random.choice(self._site.hosts)
        with self._processes.calm():
            self._step("end+", "a crash needs no repair", partial(ending.check_crashes, host))
            for number in range(_MAX_ADVICE):
                advise = partial(ending.follow_advice_once, host)
                if status := self._step(f"end+{number}", "follow advice", advise):
                    break
            self._step("last", "write", partial(ending.check_whole, host, status))
            if host.state is not None and self._site.random.random() < 0.5:
                self._number = "rollback"
                ending.roll_back_all(host)
