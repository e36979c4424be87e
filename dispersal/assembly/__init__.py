"""Opening a volume, and putting its parts together for a reader or the writer."""
