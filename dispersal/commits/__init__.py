"""Commits and checkpoints: how the catalog is kept on the backends."""
