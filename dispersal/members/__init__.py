"""Which backends make up a volume, and whether they answer."""
