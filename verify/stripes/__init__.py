"""Checking and healing stripes, one at a time or in batches."""
