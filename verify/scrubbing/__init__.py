"""The scrubber's parts: its pace, its prompt healing, and how it tells the outside world."""
