"""What can happen in a story."""
