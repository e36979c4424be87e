"""Private. What a person touches: the FUSE mount and the command line."""
