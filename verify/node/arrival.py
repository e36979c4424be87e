"""The check that a fragment passes before a node stores it."""

from backends.node.wire import Refused
from dispersal.fragments.crosscheck import has_cross_checksum, is_consistent
from dispersal.fragments.fragment import Header
from verify.fragments.checker import Faulty, check_cells, check_front
from verify.fragments.fault import Fault


def check_arrival(name: str, data: memoryview, proof: bytes) -> Header:
    try:
        header, table = check_front(name, data, len(data))
        payload = data[header.stripe.payload_offset :]
        check_cells(table, 0, payload)
    except Faulty as error:
        raise _refusal(name, error.fault.problem, error.fault == Fault.TOO_NEW) from None
    if has_cross_checksum(header.stripe.layout):
        if not proof:
            raise _refusal(name, "came without its stripe's cross-checksum")
        if not is_consistent(header.stripe, header.index, payload, proof):
            raise _refusal(name, "is not consistent with its stripe's cross-checksum")
    return header


def _refusal(name: str, problem: str, too_new: bool = False) -> Refused:
    way_out = "upgrade the node" if too_new else "test the writer's memory, then write it again"
    return Refused(f"refused {name}, which {problem}; {way_out}")
