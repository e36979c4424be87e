"""Cleaning: freeing, compacting and moving stripes, and deleting their fragments."""
