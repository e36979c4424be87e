"""What befalls disks and state directories. Nothing here is undone to keep a story easy.

Any number of disks may be out of reach. A fault that destroys fragments strikes only where every
stripe keeps enough of them, so that a loss is always the volume's doing; `ruin` is the exception.
"""

from functools import partial

from backends.protocol import LABEL_PREFIX
from dispersal.catalog.image.block_file import DATA_OFFSET
from dispersal.catalog.image.cache import CACHE_NAME
from dispersal.fragments import fragment
from tests.simulation.world.disks import Ailment, BadSector, Rotten, Spoilt, holdings, is_bucket
from tests.simulation.world.volumes import new_volume

_AILMENTS = (
    *[Ailment.OFFLINE, Ailment.FLAKY] * 2,
    *(Ailment.READ_ONLY, Ailment.CUT_OFF, Ailment.THROTTLED),
)


class DiskAccidents:
    def __init__(self, site, promises):
        self._site, self._rack = site, site.rack
        self._promises = promises
        self._clones = {}

    @property
    def _random(self):
        return self._site.random

    def ail(self, ailment=None):
        if disk := self._victim():
            ailment = ailment or self._random.choice(_AILMENTS)
            is_possible = ailment is not Ailment.THROTTLED or is_bucket(disk.place)
            disk.ailments.add(ailment := ailment if is_possible else Ailment.OFFLINE)
            self._site.strike(f"{disk} is {ailment}")

    def hang(self):
        """For a while, or until it is put right."""
        if disk := self._victim():
            disk.ailments.add(Ailment.HUNG)
            seconds = self._random.choice([0.5, 3, 10, 40, 150, 3000])
            self._site.strike(f"{disk} hangs for {seconds} s")
            self._site.scheduler.after(seconds, partial(self._recover, disk))

    def slow_down(self):
        """A disk under load, or a bucket behind a thin line. Neither ever fails."""
        if disk := self._victim():
            disk.is_slow = True
            self._site.strike(f"{disk} is slow")

    def cut_power(self):
        """An enclosure with most of the disks is away for some seconds."""
        plugged, seconds = self._rack.plugged(), self._random.choice([2, 10, 10, 40])
        for disk in (
            disks := self._random.sample(plugged, (len(plugged) + 2) // 2 * bool(plugged))
        ):
            disk.ailments.add(Ailment.OFFLINE)
            self._site.scheduler.after(seconds, partial(self._recover, disk))
        self._site.strike(f"{disks} are offline for {seconds} s")

    def fill(self):
        """Another program takes all the room, or nearly."""
        if disk := self._victim():
            disk.filled_at_bytes = disk.used_bytes + self._random.choice([0, 300, 5000])
            self._site.strike(f"{disk} is filled")

    def recover(self):
        """One disk's ailments pass by themselves."""
        if ailing := [disk for disk in self._rack.disks if disk.is_ailing]:
            self._recover(self._random.choice(ailing))

    def end_all(self):
        """Every surviving disk is plugged in, and ails and lies no more. Damage stays."""
        for disk in self._rack.disks:
            if disk.is_ailing or disk.is_troubled or not self._rack.is_plugged(disk):
                disk.stop_lying()
                self._rack.plug(disk)
                self._recover(disk)

    def unplug(self):
        """Mostly in turn: the last one comes back as the next one goes."""
        if self._random.random() < 0.7:
            self.plug()
        if disk := self._victim():
            self._rack.unplug(disk)
            self._site.strike(f"{disk} is unplugged")

    def plug(self):
        if shelved := self._rack.shelved():
            self._rack.plug(disk := self._random.choice(shelved))
            self._site.strike(f"{disk} is plugged in at {disk.place}")

    def rotate(self):
        """The disks on the shelf are plugged in, and all the others are put there."""
        if shelved := self._rack.shelved():
            for disk in self._rack.plugged():
                self._rack.unplug(disk)
            for disk in shelved:
                self._rack.plug(disk)
            self._site.strike(f"only {shelved} are plugged in")

    def swap(self):
        """A hub resets, and disks come back at one another's places."""
        plugged = [disk for disk in self._rack.plugged() if disk.objects]
        disks = self._random.sample(plugged, min(len(plugged), self._random.choice([2, 2, 3, 6])))
        disks = [disk for disk in disks if is_bucket(disk.place) == is_bucket(disks[0].place)]
        places = [disk.place for disk in disks]
        for disk, place in zip(disks, places[1:] + places[:1], strict=True):
            disk.place, self._rack.places[place] = place, disk
            disk.note_trouble()
        self._site.strike(f"{disks} trade places")

    def bring_foreign(self):
        """Disks of another volume of the same shape turn up at our places."""
        stored, mounts = self._site.stored, self._random.choice([1, 12])
        other = new_volume(stored.layout, len(stored.contents), False, seed=1, mounts=mounts)
        for _ in range(self._random.randint(1, 2)):
            if disk := self._victim():
                stranger = self._rack.make_disk(
                    "a foreign disk", self._random.choice(other.contents)
                )
                self._promises.untouchable[stranger] = dict(stranger.objects)
                self._rack.places[disk.place], stranger.place = stranger, disk.place
                self._site.strike(f"{stranger} takes the place of {disk}")

    def deny(self):
        """Wrong credentials for one disk or all, or the newest objects belong to root."""
        plugged, roll = self._rack.plugged(), self._random.random()
        for disk in self._random.sample(plugged, min(1, len(plugged))) if roll < 0.4 else plugged:
            if roll < 0.6:
                disk.ailments.add(Ailment.DENIED)
            else:
                commits = sorted(n for n in disk.objects if n.startswith(fragment.COMMIT_PREFIX))
                disk.forbidden.update(commits[-1:])
            self._site.strike(f"{disk} denies {'all' if roll < 0.6 else sorted(disk.forbidden)}")

    def clone(self):
        """One disk, or all at once as by a file server's snapshot."""
        if disk := self._victim():
            disks = [disk] if self._random.random() < 0.4 else self._rack.plugged()
            self._clones |= {each: dict(each.objects) for each in disks}
            self._site.note(f"{disks} are cloned")

    def roll_back(self):
        """A disk is put back from its clone."""
        if not (cloned := [disk for disk in self._rack.disks if disk in self._clones]):
            return self.clone()
        disk = self._random.choice(cloned)
        if self._destroy(disk, dict(self._clones[disk]), "is put back from its clone"):
            # Its label is an old one too.
            self._promises.passphrase.forget_successes()

    def rot(self):
        """Some bytes of a few objects change, or can no longer be read. Nobody is told."""
        random = self._random
        if (disk := self._victim()) is None:
            return
        names = [name for name, data in disk.objects.items() if not isinstance(data, Spoilt)]
        names = [name for name in names if disk.objects[name]]
        spoilt = {}
        for name in random.sample(names, min(len(names), random.choice([1, 3, 20]))):
            data = disk.objects[name]
            at = random.randrange(len(data))
            flipped = data[:at] + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :]
            spoilt[name] = random.choice([Rotten, Rotten, Rotten, BadSector])(flipped, data)
        self._destroy(disk, disk.objects | spoilt, f"rots in {list(spoilt)}", is_noticed=False)

    def lose_objects(self):
        """A filesystem check drops some files, or somebody deletes a folder."""
        if disk := self._victim():
            name = self._random.choice(list(disk.objects))
            prefix = self._random.choice([name, name, name.rpartition("/")[0]])
            kept = {n: data for n, data in disk.objects.items() if not n.startswith(prefix)}
            self._destroy(disk, kept, f"loses {prefix}")

    def kill(self):
        disk = self._random.choice(self._rack.disks)
        if len(self._rack.disks) > 1 and self._can_spare(disk, {}):
            self._rack.unplug(disk)
            self._rack.disks.remove(disk)
            self._site.destroy(f"{disk} dies")

    def ruin(self, names):
        """The fragments of these `names` rot or vanish, however many they are."""
        self._promises.doom_all_pages()
        vanish = self._random.random() < 0.5
        for disk in self._rack.disks:
            for name in sorted(names & disk.objects.keys()):
                data = disk.objects.pop(name)
                data = getattr(data, "original", data)
                if not vanish:
                    start = fragment.parse_header(data).stripe.payload_offset
                    junk = self._random.randbytes(len(data) - start)
                    disk.objects[name] = Rotten(data[:start] + junk, data)
        self._site.destroy(f"{min(names)} and its like {'vanish' if vanish else 'rot'}")

    def _recover(self, disk):
        disk.recover()
        self._site.strike(f"{disk} recovers")

    def _victim(self):
        plugged = [disk for disk in self._rack.plugged() if disk.objects]
        return self._random.choice(plugged) if plugged else None

    def _destroy(self, disk, kept, text, *, is_noticed=True):
        if not self._can_spare(disk, kept):
            return False
        erased = map(fragment.parse_name, disk.fragments() - kept.keys())
        self._promises.erased_commits.update(name.stripe_id for name in erased if name.is_commit)
        disk.vanished |= {n: disk.objects[n] for n in sorted(disk.fragments() - kept.keys())}
        disk.objects = kept
        if is_noticed:
            disk.note_trouble()
        self._site.destroy(f"{disk} {text}")
        return True

    def _can_spare(self, disk, kept):
        """Whether every stripe, and the volume's labels, survive if `disk` has only `kept`."""
        members = self._promises.members()
        others = [each.objects for each in members if each is not disk]
        if not any(
            name.startswith(LABEL_PREFIX) and not isinstance(data, Spoilt)
            for objects in others
            for name, data in objects.items()
        ):
            return False
        before = holdings(each.objects for each in self._rack.disks)
        after = holdings([*others, kept] if disk in members else others)
        lost = {name: data for name, data in disk.objects.items() if kept.get(name) != data}
        # A writer at work may yet complete a stripe, and counts the fragments that it has sent.
        is_at_work = any(process.wants_to_write for process in self._site.running())
        return all(
            after.get(key, (0, 0))[0] >= before[key][1]
            for key in holdings([lost])
            if is_at_work or before[key][0] >= before[key][1]
        )


class StateAccidents:
    """Each strikes whether or not processes are using the directory."""

    def __init__(self, site):
        self._site = site
        self._copies = {}

    def delete(self):
        if host := self._victim("is deleted"):
            host.replace_state({})

    def put_back(self):
        """From a backup, which is taken the first time."""
        if host := self._victim("is backed up, or put back from its backup"):
            if host in self._copies and self._site.random.random() < 0.7:
                host.replace_state(self._copies[host])
            else:
                self._copies[host] = host.copy_state()

    def garble(self):
        random = self._site.random
        if (host := self._victim("has a file garbled")) and (files := host.copy_state()):
            # Chosen by size, since some names are drawn at random.
            paths = [path for path in files if path.parent == host.state]
            if paths := sorted(paths, key=lambda path: (-len(files[path]), path.name))[:6]:
                path, host.is_garbled = random.choice(paths), True
                with path.open("r+b") as file:
                    file.seek(random.choice([0, random.randrange(1 + len(files[path]))]))
                    file.write(random.randbytes(50))

    def rot(self):
        """Somewhere among the blocks of the cached catalog."""
        if (host := self._victim("rots")) and (path := host.state / CACHE_NAME).exists():
            host.is_garbled, size = True, path.stat().st_size
            with path.open("r+b") as file:
                for _ in range(3):
                    file.seek(self._site.random.randrange(DATA_OFFSET, max(size, DATA_OFFSET + 1)))
                    file.write(b"rot")

    def fill(self):
        """Or makes room again, if it is full."""
        if host := self._victim("fills up, or has room again"):
            limit_bytes = None if host.limit_bytes else self._site.random.choice([4096, 60_000])
            host.limit_bytes, host.was_full_s = limit_bytes, self._site.now_s

    def make_room(self):
        for host in self._site.hosts:
            if host.limit_bytes:
                host.limit_bytes, host.was_full_s = None, self._site.now_s

    def _victim(self, what):
        busy = [process.host for process in self._site.running()]
        host = self._site.random.choice(busy or self._site.hosts)
        if host.state is None:
            return None
        self._site.note(f"the state of {host} {what}")
        return host
