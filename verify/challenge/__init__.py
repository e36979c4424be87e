"""Fresh challenges: every byte of a stripe checked for a few bytes of traffic."""
