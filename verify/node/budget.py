"""The count of answers given to the audit token, kept on the backend beside the fragments."""

import threading
from collections import Counter
from collections.abc import Sequence

import msgspec

from backends.protocol import LABEL_PREFIX, Absent, Backend, Unreadable
from dispersal.base import envelope
from dispersal.base.envelope import Malformed
from dispersal.fragments.fragment import COMMIT_PREFIX, STRIPE_PREFIX, Header
from verify.challenge.allowance import allowed_answers
from verify.challenge.messages import MIN_STRIDED_SYMBOLS, Stride

LEDGER_PREFIX = "audit/"
LEDGER = LEDGER_PREFIX + "spent"

_MAGIC = b"STREWAUD"
_MAX_LEDGER_BYTES = 1 << 30
_PRUNE_FROM_ENTRIES = 1024


class Budget:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()  # Guards the counts, and is held while they are stored.
        self._spent: Counter[str] | None = None
        self._prune_at = _PRUNE_FROM_ENTRIES

    def answers_left(self, name: str, payload_bytes: int) -> int:
        with self._lock:
            return max(0, allowed_answers(payload_bytes) - self._ledger()[name])

    def withhold(self, stride: Stride | None, asked: Sequence[tuple[str, Header]]) -> set[str]:
        """Charge for one answer about each, durably, and name those that cannot have one."""
        wanted = Counter(name for name, _ in asked)
        sizes = {name: header.stripe.payload_bytes for name, header in asked}
        with self._lock:
            spent = self._ledger()
            withheld = {
                name
                for name, size in sizes.items()
                if spent[name] + wanted[name] > allowed_answers(size)
                # Symbols past the end are known zeros, and hide nothing.
                or (stride and stride.symbols_before(size) < MIN_STRIDED_SYMBOLS)
            }
            if granted := {name: wanted[name] for name in wanted.keys() - withheld}:
                spent.update(granted)
                self._prune(spent)
                ledger = envelope.wrap(_MAGIC, msgspec.msgpack.encode(dict(spent)))
                self._backend.put(LEDGER, [ledger], replace=True)
        return withheld

    def _ledger(self) -> Counter[str]:
        if self._spent is None:
            try:
                body = envelope.unwrap(_MAGIC, self._backend.get(LEDGER, 0, _MAX_LEDGER_BYTES).data)
                self._spent = Counter(msgspec.msgpack.decode(body, type=dict[str, int]))
            except Absent:
                self._spent = Counter()
            except (Malformed, Unreadable, msgspec.DecodeError):
                raise Unreadable(
                    f"{LEDGER} is damaged; its operator can remove it, which renews every budget"
                ) from None
        return self._spent

    def _prune(self, spent: Counter[str]) -> None:
        if len(spent) < self._prune_at:
            return
        folders = (COMMIT_PREFIX, STRIPE_PREFIX)
        present = {entry.name for folder in folders for entry in self._backend.list(folder)}
        # An unmounted disk lists nothing, and must not renew the budgets.
        if self._backend.list(LABEL_PREFIX):
            for name in spent.keys() - present:
                del spent[name]
        self._prune_at = max(_PRUNE_FROM_ENTRIES, 2 * len(spent))
