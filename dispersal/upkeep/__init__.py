"""Work that keeps a volume fit: cleaning, growing, shrinking and rescue."""
