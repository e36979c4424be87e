"""What an operator does to a volume: creating it, changing its backends, taking snapshots."""
