"""Private. Is it all still there? Checks, repair, the scrubber and the storage node."""
