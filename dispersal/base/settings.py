"""What a volume is made of. The catalog holds the truth, and each label a copy to start from."""

from collections.abc import Mapping
from typing import Annotated

import msgspec
from msgspec.structs import replace

from backends.protocol import StrewfsError
from dispersal.base.keys import WrappedKey
from dispersal.base.layout import MAX_FRAGMENTS, Layout
from dispersal.base.text import portable_path

PAGE_SIZES = tuple(4096 << shift for shift in range(9))
MAX_BACKENDS = MAX_FRAGMENTS

Slot = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]


class SlotRecord(msgspec.Struct, frozen=True):
    slot: Slot
    # Where the backend was last seen, to name it when it is missing. Never used to find it.
    place: str
    # Being emptied: it takes no new data.
    draining: bool = False


class Settings(msgspec.Struct, frozen=True):
    volume: bytes
    generation: Annotated[int, msgspec.Meta(ge=0, lt=1 << 24)]
    layout: Layout
    page_bytes: int
    compress: bool
    slot_records: tuple[SlotRecord, ...] = msgspec.field(name="seats")
    # Slots are never used twice, so a removed backend cannot pass for a later one.
    next_slot: Slot
    wrapped_key: WrappedKey | None = None

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(record.slot for record in self.slot_records)

    @property
    def single_provider(self) -> bool:
        return len(self.slot_records) == 1

    @property
    def commit_layout(self) -> Layout:
        return self.layout.widened(len(self.slot_records))

    @property
    def backends_needed(self) -> int:
        return 1 if self.single_provider else self.layout.needed

    @property
    def quorum(self) -> int:
        return commit_quorum(self.commit_layout, len(self.slot_records))

    def with_slot(self, url: str) -> "Settings":
        records = (*self.slot_records, SlotRecord(self.next_slot, public_place(url)))
        return replace(self, slot_records=records, next_slot=self.next_slot + 1)

    def without_slot(self, slot: int) -> "Settings":
        return replace(self, slot_records=tuple(r for r in self.slot_records if r.slot != slot))

    def with_draining(self, slot: int, draining: bool) -> "Settings":
        records = (
            replace(r, draining=draining) if r.slot == slot else r for r in self.slot_records
        )
        return replace(self, slot_records=tuple(records))

    def with_places(self, urls: Mapping[int, str]) -> "Settings":
        records = (
            replace(r, place=public_place(urls[r.slot])) if r.slot in urls else r
            for r in self.slot_records
        )
        return replace(self, slot_records=tuple(records))

    def with_code(self, k: int, m: int) -> "Settings":
        return replace(self, layout=replace(self.layout, k=k, m=m))

    def check(self) -> None:
        layout, count = self.layout, len(self.slot_records)
        layout.check()
        if self.page_bytes not in PAGE_SIZES:
            raise StrewfsError("the page size must be a power of two from 4KiB to 1MiB")
        if count > MAX_BACKENDS or len(set(self.slots)) != count:
            raise StrewfsError(f"a volume has at most {MAX_BACKENDS} backends, each once")
        if (layout.secrecy == "key") != (self.wrapped_key is not None):
            raise StrewfsError("a wrapped key goes with --secrecy key, and only with it")
        if self.single_provider and layout.secrecy == "key" and layout.m == 1:
            return
        if (active := sum(not record.draining for record in self.slot_records)) < layout.width:
            raise StrewfsError(
                f"{layout} needs {layout.width} backends, and there would be {active}; "
                "use more backends or a smaller -k or -m"
            )
        if layout.binary and count != layout.width:
            raise StrewfsError(f"this binary code takes exactly {layout.width} backends")


def commit_quorum(layout: Layout, backend_count: int) -> int:
    """Backends that must hold a commit: enough to lose one more, and always a majority."""
    return min(backend_count, max(layout.quorum, backend_count // 2 + 1))


def public_place(url: str) -> str:
    """A backend's name without its options, as text that any host can store."""
    return portable_path(url.partition("?")[0]).encode(errors="backslashreplace").decode()
