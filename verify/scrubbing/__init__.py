"""The scrubber: when it checks, how fast, at what cost, and how it tells of damage."""
