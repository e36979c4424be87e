"""What befalls disks and state directories. Nothing here is undone to keep a story easy.

Any number of disks may be out of reach. A fault that destroys fragments strikes only where every
stripe keeps enough of them, so that a loss is always the volume's doing; `ruin` is the exception.
"""

from backends.protocol import LABEL_PREFIX
from dispersal.fragments import fragment
from tests.simulation.disks import Disk, holdings
from tests.simulation.volumes import new_volume


class DiskAccidents:
    def __init__(self, site, promises):
        self._site, self._rack, self._random = site, site.rack, site.random
        self._promises = promises
        self._clones = {}

    def ail(self):
        if disk := self._victim():
            fault = self._random.choice(["offline", "offline", "read_only", "flaky", "flaky"])
            setattr(disk, fault, True)
            self._site.note(f"{disk} is {fault}")

    def fill(self):
        """Another program takes all the room, or nearly."""
        if disk := self._victim():
            disk.filled_at_bytes = disk.used_bytes + self._random.choice([0, 300, 5000])
            self._site.note(f"{disk} is filled")

    def recover(self):
        """One ailment passes by itself."""
        if ailing := [disk for disk in self._rack.disks if disk.is_ailing]:
            disk = self._random.choice(ailing)
            disk.offline = disk.read_only = disk.flaky = False
            disk.filled_at_bytes = None
            self._site.note(f"{disk} recovers")

    def unplug(self):
        """Mostly in turn: the last one comes back as the next one goes."""
        if self._random.random() < 0.7:
            self.plug()
        if disk := self._victim():
            self._rack.unplug(disk)
            self._site.note(f"{disk} is unplugged")

    def plug(self):
        if shelved := self._rack.shelved():
            self._rack.plug(disk := self._random.choice(shelved))
            self._site.note(f"{disk} is plugged in at {disk.place}")

    def rotate(self):
        """The disks on the shelf are plugged in, and all the others are put there."""
        if shelved := self._rack.shelved():
            for disk in self._rack.plugged():
                self._rack.unplug(disk)
            for disk in shelved:
                self._rack.plug(disk)
            self._site.note(f"only {shelved} are plugged in")

    def swap(self):
        """A hub resets, and disks come back at one another's mount points."""
        plugged = [disk for disk in self._rack.plugged() if disk in self._promises.members]
        disks = self._random.sample(plugged, min(len(plugged), self._random.choice([2, 2, 3, 6])))
        places = [disk.place for disk in disks]
        for disk, place in zip(disks, places[1:] + places[:1], strict=True):
            disk.place, disk.has_moved, self._rack.places[place] = place, True, disk
        self._promises.is_troubled = True
        self._site.note(f"{disks} trade places")

    def bring_foreign(self):
        """Disks of another volume of the same shape turn up at our paths."""
        stored, mounts = self._site.stored, self._random.choice([1, 12])
        other = new_volume(stored.layout, len(stored.contents), False, seed=1, mounts=mounts)
        for _ in range(self._random.randint(1, 2)):
            if disk := self._victim():
                stranger = Disk("a foreign disk", self._random.choice(other.contents))
                self._promises.untouchable[stranger] = dict(stranger.objects)
                self._rack.places[disk.place] = stranger
                self._site.note(f"{stranger} takes the place of {disk}")

    def deny(self):
        """Wrong credentials for one disk or all, or the newest objects belong to root."""
        self._promises.is_troubled = True
        plugged, roll = self._rack.plugged(), self._random.random()
        for disk in self._random.sample(plugged, min(1, len(plugged))) if roll < 0.4 else plugged:
            if roll < 0.6:
                disk.denied = True
            else:
                commits = sorted(n for n in disk.objects if n.startswith(fragment.COMMIT_PREFIX))
                disk.forbidden.update(commits[-1:])
            self._site.note(f"{disk} denies {'all' if disk.denied else sorted(disk.forbidden)}")

    def clone(self):
        """One disk, or all at once as by a file server's snapshot."""
        if disk := self._victim(troubles=False):
            disks = [disk] if self._random.random() < 0.4 else self._rack.plugged()
            self._clones |= {each: dict(each.objects) for each in disks}
            self._site.note(f"{disks} are cloned")

    def roll_back(self):
        """A disk is put back from its clone."""
        if not (cloned := [disk for disk in self._rack.disks if disk in self._clones]):
            return self.clone()
        disk = self._random.choice(cloned)
        if self._site.stored.can_split and not disk.labels():
            # Replaced disks that have forgotten it can be a second volume, which no host can tell.
            return None
        if self._can_spare(disk, kept := self._clones[disk]):
            erased = map(fragment.parse_name, disk.fragments() - kept.keys())
            self._promises.erased_commits.update(n.stripe_id for n in erased if n.is_commit)
            self._promises.is_troubled = True
            disk.objects = dict(kept)
            self._site.note(f"{disk} is put back from its clone")

    def kill(self):
        disk = self._random.choice(self._rack.disks)
        if len(self._rack.disks) > 1 and self._can_spare(disk, {}):
            self._promises.is_troubled = True
            self._promises.members.discard(disk)
            self._rack.unplug(disk)
            self._rack.disks.remove(disk)
            self._site.note(f"{disk} dies")

    def ruin(self, names):
        """The fragments of these `names` rot or vanish, however many they are."""
        self._promises.doom_all_pages()
        self._promises.is_troubled = True
        vanish = self._random.random() < 0.5
        for disk in self._rack.disks:
            for name in names & disk.objects.keys():
                data = disk.objects.pop(name)
                if not vanish:
                    start = fragment.parse_header(data).stripe.payload_offset
                    disk.objects[name] = data[:start] + self._random.randbytes(len(data) - start)
        self._site.note(f"{min(names)} and its like {'vanish' if vanish else 'rot'}")

    def _victim(self, troubles=True):
        self._promises.is_troubled |= troubles
        self._promises.has_lacked_a_disk |= troubles
        plugged = [disk for disk in self._rack.plugged() if disk.objects]
        return self._random.choice(plugged) if plugged else None

    def _can_spare(self, disk, kept):
        """Whether every stripe, and the volume's labels, survive if `disk` has only `kept`."""
        others = [each.objects for each in self._promises.members if each is not disk]
        if sum(any(name.startswith(LABEL_PREFIX) for name in each) for each in others) < 1:
            return False
        before = holdings(each.objects for each in self._rack.disks)
        after = holdings([*others, kept])
        # A writer at work may yet complete a stripe, and counts the fragments that it has sent.
        is_at_work = any(opening.is_writer for opening in self._site.running())
        return all(
            after.get(key, (0, 0))[0] >= before[key][1]
            for key in holdings([{n: disk.objects[n] for n in disk.objects.keys() - kept.keys()}])
            if is_at_work or before[key][0] >= before[key][1]
        )


class StateAccidents:
    """Each strikes whether or not processes are using the directory."""

    def __init__(self, site):
        self._site, self._random = site, site.random
        self._copies = {}

    def delete(self):
        if host := self._victim("is deleted"):
            host.replace_state({})

    def put_back(self):
        """From a backup, which is taken the first time."""
        if host := self._victim("is backed up, or put back from its backup"):
            if host in self._copies and self._random.random() < 0.7:
                host.replace_state(self._copies[host])
            else:
                self._copies[host] = host.copy_state()

    def garble(self):
        if (host := self._victim("has a file garbled")) and (files := host.copy_state()):
            # Chosen by size, since some names are drawn at random.
            paths = sorted(files, key=lambda path: (-len(files[path]), path.suffix))[:6]
            path, host.is_garbled = self._random.choice(paths), True
            at = self._random.choice([0, self._random.randrange(1 + len(files[path]))])
            with path.open("r+b") as file:
                file.seek(at)
                file.write(self._random.randbytes(50))

    def fill(self):
        """Or makes room again, if it is full."""
        if host := self._victim("fills up, or has room again"):
            host.limit_bytes = None if host.limit_bytes else self._random.choice([4096, 60_000])

    def _victim(self, what):
        busy = [opening.host for opening in self._site.running()]
        host = self._random.choice(busy or self._site.hosts)
        if host.state is None:
            return None
        for opening in self._site.running(host):
            opening.is_disturbed = True
        self._site.note(f"the state of {host} {what}")
        return host
