"""Crafts signature collisions, for tests that nothing trusts a signature alone."""

from tests.algebra.textbook import ALPHA, symbol_times, xor


def colliding(page: bytes) -> bytes:
    """Another page of the same length (18 bytes or more) and the same signature."""
    # (y + a)(y + a^2)...(y + a^8) is zero at all eight points: nine symbols, the fewest possible.
    polynomial, root = [1], 1
    for _ in range(8):
        root = symbol_times(root, ALPHA)
        pairs = zip([*polynomial, 0], [0, *polynomial], strict=True)
        polynomial = [symbol_times(term, root) ^ lower for term, lower in pairs]
    change = b"".join(term.to_bytes(2, "little") for term in polynomial)
    if len(page) < len(change):
        raise ValueError("pages this short have no collisions")
    return xor(page[: len(change)], change) + bytes(page[len(change) :])
