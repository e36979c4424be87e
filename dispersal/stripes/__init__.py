"""Stripes: how bytes become fragments on backends, and come back."""
