"""Checking stripes, cheaply in batches or wholly one at a time. Writes nothing."""
