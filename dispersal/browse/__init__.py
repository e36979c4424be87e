"""Reading a volume without a mount: signatures, differences, export and search."""
