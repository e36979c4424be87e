"""Bringing home misplaced fragments of stripes that the catalog does not know yet.

An earlier release went on writing to disks that had traded places. A commit that it scattered
cannot be read until its fragments are back, so here their own headers must say where they go.
Fragments of stripes that the catalog knows come home in an ordinary repair.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from backends.protocol import Backend, Entry
from dispersal.base.text import printable
from dispersal.catalog.catalog import Catalog
from dispersal.fragments import fragment
from dispersal.fragments.coder import Coder, KeyedStripe
from dispersal.fragments.crosscheck import cross_checksum
from dispersal.fragments.fragment import COMMIT_PREFIX, STRIPE_PREFIX, Header, Stripe
from dispersal.members.backend_set import BackendSet
from dispersal.members.member import Member
from verify.batch_requests import BatchRequests
from verify.fragments.checker import Faulty, StoredFragment
from verify.fragments.fault import Fault
from verify.passes.leftovers import list_fragments
from verify.repair.stripe_repairer import put_fragment
from verify.report import Finding
from verify.stripes.copies import Copy, fetch


def bring_home(backend_set: BackendSet, catalog: Catalog | None) -> list[Finding]:
    """Copies, and deletes nothing. With no catalog, the header of every fragment is read."""
    requests = BatchRequests(backend_set.failed)
    head_id = catalog.position.commit_id if catalog else 0

    def home(prefix: str, is_unknown: Callable[[int], bool]) -> Iterator[Finding]:
        for names in _listed(backend_set, prefix, is_unknown).values():
            for stripe, found in _vouched(requests, backend_set, names).items():
                yield from _copy_home(requests, backend_set, stripe, found)

    commits = list(home(COMMIT_PREFIX, lambda commit_id: commit_id > head_id))
    if catalog is None:
        return [*commits, *home(STRIPE_PREFIX, lambda stripe_id: True)]
    # Those commits may rest on a checkpoint that went astray with them.
    is_known = catalog.storage.has_stripe
    return commits and [*commits, *home(STRIPE_PREFIX, lambda stripe_id: not is_known(stripe_id))]


def _listed(
    backend_set: BackendSet, prefix: str, is_unknown: Callable[[int], bool]
) -> dict[int, list[tuple[Member, str]]]:
    listed = defaultdict[int, list[tuple[Member, str]]](list)

    def take(member: Member, entry: Entry) -> None:
        if (name := fragment.parse_name(entry.name)) and is_unknown(name.stripe_id):
            listed[name.stripe_id].append((member, entry.name))

    list_fragments(BatchRequests(), backend_set.online(), take, [prefix])
    return listed


def _vouched(
    requests: BatchRequests, backend_set: BackendSet, names: list[tuple[Member, str]]
) -> dict[Stripe, dict[int, tuple[Member, Header]]]:
    """By index, where each fragment lies, at home if it can.

    Enough backends to read the volume must describe a stripe alike. Otherwise a few liars could
    have us spread a stripe of their own making.
    """
    names = [(member, name) for member, name in names if member.online]
    headers = requests.read([(member, partial(_header, name)) for member, name in names])
    found = defaultdict[Stripe, dict[int, tuple[Member, Header]]](dict)
    for (member, _), header in zip(names, headers, strict=True):
        if isinstance(header, Header) and header.stripe.volume == backend_set.volume:
            is_home = header.stripe.placement[header.index] == member.slot
            if is_home or header.index not in found[header.stripe]:
                found[header.stripe][header.index] = member, header
    needed = backend_set.configuration.backends_needed
    return {
        stripe: its
        for stripe, its in found.items()
        if len({member for member, _ in its.values()}) >= max(needed, stripe.layout.needed)
    }


def _copy_home(
    requests: BatchRequests,
    backend_set: BackendSet,
    stripe: Stripe,
    found: Mapping[int, tuple[Member, Header]],
) -> Iterator[Finding]:
    homes = {
        index: home
        for index, (member, _) in found.items()
        if (home := backend_set.by_slot.get(stripe.placement[index])) and home is not member
        if home.online
    }
    if not homes or (stripe.layout.secrecy == "key") != bool(backend_set.master):
        return
    got = requests.read([(member, partial(fetch, header)) for member, header in found.values()])
    payloads = {
        index: copy.payload
        for index, copy in zip(found, got, strict=True)
        if isinstance(copy, Copy) and copy.is_whole
    }
    coder = Coder(KeyedStripe(stripe), backend_set.master) if backend_set.master else None
    code = coder.code if coder else stripe.layout.code()
    shares = {i: coder.blind(i, 0, data) if coder else data for i, data in payloads.items()}
    if len(shares) < stripe.layout.needed or not code.coherent(shares):
        return
    proof = b"" if coder else cross_checksum(stripe, code.rebuild(shares, range(code.width)))
    wanted = [index for index in homes if index in payloads]
    calls = [
        (homes[index], partial(put_fragment, found[index][1], payloads[index], False, proof))
        for index in wanted
    ]
    for index, error in zip(wanted, requests.write(calls), strict=True):
        problem = f"{Fault.MISSING.problem} (it lay on {found[index][0].url})"
        problem += f"; not repaired: {error}" if error else ""
        yield Finding(
            printable(homes[index].url), stripe.name(index), printable(problem), not error
        )


def _header(name: str, backend: Backend) -> Header | None:
    try:
        return StoredFragment(backend, name, fresh=False, ahead_bytes=0).header
    except Faulty:
        return None
