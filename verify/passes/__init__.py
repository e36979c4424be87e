"""A pass over a volume: what it looks at, in which order, and what it reports."""
