"""The one check of a fragment on its own, which owners and nodes share, and its faults."""
