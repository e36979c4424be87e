"""Codes, signatures and fingerprints: pure functions of bytes. See docs/algebra.md."""
