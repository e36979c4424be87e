"""Deciding how far ahead of a reader to fetch."""

# The kernel's own read-ahead arrives a little out of order.
_SLACK_BYTES = 4 << 20
_TRIGGER_BYTES = 256 << 10


class ReadAhead:
    """One per open file. The window grows with the length of the sequential run so far."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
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
        window = min(8 * self._run_bytes, self._limit_bytes)
        start, stop = max(self.fetched_to, self._position), min(self._position + window, file_bytes)
        if start >= stop or (stop - start < window // 3 and stop < file_bytes):
            return None
        return range(start, stop)
