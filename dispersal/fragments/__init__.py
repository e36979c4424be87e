"""The stored form of a stripe's fragments, and their ciphers and codes. No I/O."""
