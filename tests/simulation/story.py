"""One seed's story: programs work, accidents strike, an operator acts, and the oracles judge."""

import gc
from collections import Counter
from dataclasses import dataclass
from functools import partial
from random import Random

from tests.simulation.oracles.progress import Progress
from tests.simulation.oracles.promises import Promises
from tests.simulation.oracles.safety import Safety
from tests.simulation.oracles.verdicts import TwoVolumes, Verdicts, Violation
from tests.simulation.steps.cast import Cast
from tests.simulation.world.disks import is_bucket
from tests.simulation.world.site import Setting, open_site
from tests.simulation.world.volumes import SHAPES, new_volume, released_volume

_MAX_ADVICE = 25
_MAX_AT_ONCE = 4
# No step takes this long, whatever hangs.
_STEP_LIMIT_S = 4 * 3600
_PAUSES_S = (0, 0, 0, 0.3, 1.5, 4)
# Stories that start from a volume of format 1, which their first writer migrates.
_RELEASED_SHARE = 0.1
_RELEASED_KINDS = ("keyless", "none", "key", "perfect", "pool", "single-provider")
# The oracles of these steps hold only while nothing else is begun.
_ALONE = {"ruin and restore", "restore", "second copy", "practise", "mix up"}


class Failure(AssertionError):
    def __init__(self, plot, step, cause):
        self.seed = plot.seed
        self.kind = getattr(cause, "oracle", type(cause).__name__)
        self.known_fault = getattr(cause, "known_fault", None)
        super().__init__(
            f"seed {plot.seed} failed at step {step} ({cause!r:.600}); "
            f"replay it with: contrib/simulate --replay {plot.seed}"
        )


@dataclass(frozen=True)
class Outcome:
    """Of a story that has not failed."""

    steps: int
    # The names of those that it has met.
    known_faults: tuple
    excuses: Counter


def run(plot, on_note=None, *, is_strict=False, tells_requests=False):
    """Needs `small_volumes`. Raises Failure, and if it `is_strict`, also for a known fault."""
    random = Random(f"{plot.seed} setting")
    stored = new_volume(*random.choice(plot.shapes), random.random() < 0.3)
    if "format 1" in plot.groups or (random.random() < _RELEASED_SHARE and plot.shapes == SHAPES):
        stored = released_volume(random.choice(_RELEASED_KINDS))
    setting = Setting(
        keeps_state="state" in plot.groups or random.random() < 0.3,
        bucket_share=random.choice(plot.bucket_shares),
        preemption=random.choice([0.002, 0.02, 0.1]),
    )
    with open_site(stored, setting, random, on_note) as site:
        site.tells_requests = tells_requests
        _size_disks(site, plot.groups, random)
        return Story(plot, site, is_strict).tell()


def _size_disks(site, groups, random):
    size_bytes, size_objects = random.choice([250_000, 400_000]), random.choice([35, 55])
    per_stripe = site.stored.layout.width if len(site.rack.disks) == 1 else 1
    for disk in (disk for disk in site.rack.disks if not is_bucket(disk.place)):
        if "small disks" in groups:
            disk.size_bytes = disk.used_bytes + size_bytes * per_stripe * random.choice(
                [1, 1, 2, 4]
            )
        if "unequal disks" in groups:
            disk.size_bytes = disk.used_bytes + 240_000 // min(
                2, site.stored.layout.k
            ) * random.choice([1, 10])
        if "few inodes" in groups:
            disk.size_objects = len(disk.objects) + size_objects * per_stripe
        if "cached listings" in groups:
            disk.listing_cache_s = 20


class Story:
    def __init__(self, plot, site, is_strict=False):
        self._plot, self._site, self._is_strict = plot, site, is_strict
        self.promises = Promises(site)
        self._verdicts = Verdicts(site, self.promises, is_strict)
        self.safety = Safety(site, self.promises, self._verdicts)
        progress = Progress(site, self.promises, self._verdicts)
        self.cast = Cast(site, self.promises, self._verdicts, self.safety, progress, plot.groups)
        self._number, self._steps, self._at_work = None, 0, []
        self._random, self._vigilance = Random(0), 1 if "vigilance" in plot.groups else 0.15
        # What the next check compares with. A fault that destroys something moves it on.
        self._before = self.promises.moment()
        site.on_destruction = self._start_anew

    def tell(self):
        site, steps = self._site, self.cast.steps()
        places = [
            f"{disk} (S3)" if is_bucket(disk.place) else disk.name for disk in site.rack.disks
        ]
        site.note(
            f"{site.stored.layout} {site.stored.layout.secrecy} on {places}; {self._plot.groups}"
        )
        try:
            for step in self._plot.steps:
                if step.kind in _ALONE:
                    self._await_all()
                may_overlap = step.overlaps and step.kind not in _ALONE
                self.step(step.number, step.kind, steps[step.kind], may_overlap)
            self._end() if self._plot.has_ending else self._await_all()
        except TwoVolumes:
            pass
        except Exception as error:
            if not isinstance(error, Violation):
                error.known_fault = self._verdicts.explaining("traceback")
            if self._is_strict or error.known_fault is None:
                raise Failure(self._plot, self._number, error) from error
        return Outcome(self._steps, tuple(self._verdicts.known), self._verdicts.excuses)

    def step(self, number, kind, action, overlaps=False):
        """If it `overlaps`, the next step begins after some of its requests. Returns its result."""
        site, self._number, results = self._site, number, []
        name = f"{self._plot.seed}/{number}"
        self._steps += 1
        site.reseed(name)
        site.note(f"--- {number}: {kind}" + " &" * overlaps)
        thread = site.scheduler.start(site.people, lambda: results.append(action()), Random(name))
        self._at_work = [each for each in self._at_work if not each.dead] + [thread]
        self._random = random = Random(f"{name} timing")
        if overlaps and len(self._at_work) < _MAX_AT_ONCE:
            last = site.requests + 1 + random.randrange(random.choice([4, 12, 40, 150, 400]))
            self._pass(random.choice([0.3, 3, 30]), lambda: thread.dead or site.requests >= last)
        else:
            self._await([thread])
            if isinstance(number, int) and all(each.dead for each in self._at_work):
                self._pass(random.choice(_PAUSES_S))
        self._check()
        return results[0] if results else None

    def _pass(self, limit_s, until=lambda: False):
        """Lets time pass. The oracles also look on the way, at times just after deletes."""
        site, end_s = self._site, self._site.now_s + limit_s
        while not until():
            troughs = site.rack.troughs
            if not site.scheduler.run(
                end_s - site.now_s, lambda seen=troughs: until() or site.rack.troughs > seen
            ):
                return False
            if not until() and self._random.random() < self._vigilance:
                self._check()
        return True

    def _check(self):
        self.safety.check_step(self._before, self._random)
        self._start_anew()
        gc.collect(0)

    def _start_anew(self):
        self._before = self.promises.moment()

    def _await(self, threads):
        for thread in threads:
            if not self._pass(_STEP_LIMIT_S, lambda thread=thread: thread.dead):
                self._site.tell_stacks()
                self._verdicts.violation("hang", f"a step has not ended in {_STEP_LIMIT_S} s")

    def _await_all(self):
        if any(not thread.dead for thread in self._at_work):
            self._await(self._at_work)
            self._check()

    def _end(self):
        ending, status, random = self.cast.ending, None, Random(f"{self._plot.seed} ending")
        self.step("end", "every fault ends", ending.end_faults)
        self._await_all()
        self.step("end 1", "the volume heals", ending.calm_down)
        self.step("end 2", "every process ends", ending.stop_everything)
        host = random.choice(self._site.hosts)
        self.step("end 3", "a crash needs no repair", partial(ending.check_crashes, host))
        for number in range(_MAX_ADVICE):
            advise = partial(ending.follow_advice_once, host)
            if status := self.step(f"advice {number}", "follow advice", advise):
                break
        self.step("last", "write", partial(ending.check_whole, host, status))
        self.safety.check_durability()
        if host.state is not None and random.random() < 0.5:
            self._number, roll_back = "rollback", partial(ending.roll_back_all, host)
            # No oracle of steps holds here.
            thread = self._site.scheduler.start(self._site.people, roll_back, random)
            self._site.scheduler.run(_STEP_LIMIT_S, lambda: thread.dead)
