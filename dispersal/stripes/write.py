"""From plaintext to fragments, and from fragments onto the backends."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from backends import buffers
from backends.protocol import Backend, BackendError, Buffer, Exists
from backends.safeguard import safeguard
from dispersal.base.layout import Layout
from dispersal.base.world import World
from dispersal.fragments.coder import Coder, KeyedStripe, new_secret
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import PAYLOAD_ALIGNMENT, Stripe, pack_front
from dispersal.members import space
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Late, gather

# A slow disk under load is not a hung one, and falling behind costs it a repair.
_STRAGGLER_GRACE_S = 4.0
_DEADLINE_S = 120.0
_FRAGMENT_BYTES = 4 << 20
# Below this, setting up a cipher for each column costs more than its alignment gains.
_SMALL_COLUMN_BYTES = 32 << 10
_MAX_STRIPE_BYTES = 24 << 20


def stripe_capacity(layout: Layout) -> int:
    """Plaintext per full stripe. All its fragments are in memory at once, hence the bound."""
    return layout.k * min(_FRAGMENT_BYTES, _MAX_STRIPE_BYTES // layout.width >> 16 << 16)


def new_stripe(
    backend_set: BackendSet,
    stripe_id: int,
    length: int,
    world: World,
    *,
    commit_salt: bytes = b"",
    is_catalog: bool = False,
    placement: tuple[int, ...] = (),
) -> KeyedStripe:
    """Choose the size, places and secrets for `length` bytes of plaintext.

    A commit brings its salt along, since its content has to name it.
    """
    configuration, is_commit = backend_set.configuration, bool(commit_salt)
    layout = configuration.commit_layout if is_commit else configuration.layout
    payload_bytes = max(1, -(-length // (layout.k * PAYLOAD_ALIGNMENT))) * PAYLOAD_ALIGNMENT
    placement = placement or space.place(backend_set, stripe_id, is_commit)
    salt = commit_salt or world.random(16)
    stripe = Stripe(
        configuration.volume, stripe_id, salt, is_commit, layout, placement, payload_bytes
    )
    for slot in placement:
        if (member := backend_set.by_slot.get(slot)) is not None:
            member.expect_object(stripe.fragment_bytes)
    return KeyedStripe(stripe, new_secret(layout, world.random, is_catalog or is_commit))


def encode(coder: Coder, parts: Sequence[Buffer], random: Callable[[int], bytes]) -> list[Buffer]:
    """The payload of each fragment. Data column i is the i-th k-th of the ciphertext."""
    layout, size = coder.stripe.layout, coder.stripe.payload_bytes
    padding = bytes(layout.k * size - sum(map(len, parts)))
    columns: list[Buffer]
    if size < _SMALL_COLUMN_BYTES:
        whole = coder.crypt(0, [b"".join([*parts, padding])], layout.k * size)
        columns = [whole[at : at + size] for at in range(0, len(whole), size)]
    else:
        columns = [
            # Joined, since the cipher gives the interpreter away once for each part.
            coder.crypt(index * size, [buffers.joined(group)], size)
            for index, group in enumerate(_regrouped([*parts, padding], size))
        ]
    columns += [random(size) for _ in range(layout.t)]
    computed = layout.m if coder.code.systematic else layout.width
    targets = [buffers.aligned(size, coder.stripe.payload_offset) for _ in range(computed)]
    shares = coder.code.encode(columns, [*columns[: layout.width - computed], *targets])
    return [coder.blind(index, 0, share) for index, share in enumerate(shares)]


def _regrouped(parts: Sequence[Buffer], size: int) -> Iterator[list[memoryview]]:
    """The same bytes in groups of `size`, which must divide their length."""
    group, room = list[memoryview](), size
    for whole in parts:
        part = memoryview(whole)
        while len(part) >= room:
            yield [*group, part[:room]]
            group, part, room = [], part[room:], size
        group += [part] if part else []
        room -= len(part)


class Upload:
    """One stripe on its way out. Sending again sends the same bytes to whoever lacks them."""

    def __init__(
        self, backend_set: BackendSet, keyed: KeyedStripe, parts: Sequence[Buffer], world: World
    ) -> None:
        self.stripe = keyed.stripe
        self._backend_set = backend_set
        self._coder = Coder(keyed, backend_set.master)
        self._payloads = encode(self._coder, parts, world.random)
        self._proof: bytes | None = None
        self.landed: set[int] = set()
        self.errors: list[BackendError] = []

    @property
    def owed(self) -> set[int]:
        return set(range(self.stripe.layout.width)) - self.landed

    def send(self, quorum: int, confirm: Callable[[Backend], None] | None = None) -> bool:
        """True once every healthy backend has its fragment, and at least `quorum` do."""
        by_slot = self._backend_set.by_slot
        members = {i: m for i in sorted(self.owed) if (m := by_slot.get(self.stripe.placement[i]))}
        members = {index: member for index, member in members.items() if member.writable}
        if self._proof is None and any(m.backend and m.backend.computes for m in members.values()):
            self._proof = cross_checksum(self.stripe, self._payloads)
        calls = {i: (m, m.call(partial(self._put, i, confirm))) for i, m in members.items()}
        enough = max(1, quorum - len(self.landed))
        answers = gather(calls, enough, _STRAGGLER_GRACE_S, _DEADLINE_S)
        self.landed.update(answers.results)
        self.errors = list(answers.errors.values()) or self.errors
        for index, error in answers.errors.items():
            # One that is still sending is slow and not broken; the fragment counts as owed.
            if not (isinstance(error, Late) and members[index].is_transferring):
                self._backend_set.write_failed(members[index], error)
        return len(self.landed) >= quorum

    def _put(self, index: int, confirm: Callable[[Backend], None] | None, backend: Backend) -> None:
        payload = self._payloads[index]
        front = pack_front(self._coder.header(index), payload)
        name, parts, proof = self.stripe.name(index), [front, payload], self._proof or b""
        try:
            backend.put(name, parts, proof=proof)
        except Exists:
            if not _is_torn(name, b"".join(parts), backend):
                raise
            backend.put(name, parts, replace=True, proof=proof)
        if confirm is not None:
            confirm(backend)


@safeguard("torn-write-redone")
def _is_torn(name: str, data: bytes, backend: Backend) -> bool:
    """An attempt that failed has left the start of `data`. Other bytes may be another's."""
    found = backend.get(name, 0, len(data), fresh=True)
    return found.object_bytes < len(data) and data.startswith(found.data)
