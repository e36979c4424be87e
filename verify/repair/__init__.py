"""Rebuilding what checks have proven bad: fragments, and whole backends."""
