"""What every other part stands on: layouts, settings, keys, the envelope, text and the clock."""
