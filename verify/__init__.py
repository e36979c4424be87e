"""Finding and repairing damage: checks, the scrubber, status and the storage node."""
