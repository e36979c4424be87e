"""What the volume has promised, and the judges of that."""
