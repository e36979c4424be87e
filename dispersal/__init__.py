"""Private. The volume: algebra, stripes, the catalog, commits and cleaning."""
