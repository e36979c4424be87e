"""Changing what a volume is made of: the commands that ask, and the driver that does the work."""
