"""The volume: how files become stripes, commits and a catalog, and how they come back."""
