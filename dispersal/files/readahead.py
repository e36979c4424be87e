"""Deciding how far ahead of a reader to fetch."""

from collections.abc import Callable

# The kernel's own read-ahead arrives a little out of order.
_SLACK_BYTES = 4 << 20
_TRIGGER_BYTES = 256 << 10
_ACTIVE_S = 1.0


class Budget:
    """Divides the cache among the readers of the moment, so that none evicts another's window."""

    def __init__(self, cache_bytes: int, is_on_disks: bool, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._cache_bytes = cache_bytes
        # Disks need four stripes to keep all of them busy. A network makes more copies of each.
        self._largest_share, self._all_shares = (0.7, 0.7) if is_on_disks else (0.28, 0.5)
        self._last_seen: dict[int, float] = {}

    def share_of(self, reader: object) -> int:
        now = self._clock()
        self._last_seen = {key: at for key, at in self._last_seen.items() if now - at < _ACTIVE_S}
        self._last_seen[id(reader)] = now
        share = min(self._largest_share, self._all_shares / len(self._last_seen))
        return int(self._cache_bytes * share)

    def leave(self, reader: object) -> None:
        self._last_seen.pop(id(reader), None)


class ReadAhead:
    """One per open file. The window grows with the length of the sequential run so far."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._position = 0
        self._run_bytes = 0
        # Whoever fetches moves this on.
        self.fetched_to = 0

    def after(self, offset: int, end: int, file_bytes: int) -> range | None:
        """Note a read, and return the bytes to fetch now."""
        if abs(offset - self._position) <= min(self._run_bytes, _SLACK_BYTES):
            self._run_bytes += end - offset
            self._position = max(self._position, end)
        else:
            self._run_bytes, self._position, self.fetched_to = end - offset, end, 0
        if self._run_bytes < _TRIGGER_BYTES or self._run_bytes == end - offset < end:
            return None
        if max(self.fetched_to, self._position) >= file_bytes:
            self._budget.leave(self)
            return None
        window = min(8 * self._run_bytes, self._budget.share_of(self))
        start, stop = max(self.fetched_to, self._position), min(self._position + window, file_bytes)
        if start >= stop or (stop - start < window // 3 and stop < file_bytes):
            return None
        return range(start, stop)
