"""What lies on this host: the volume file, key files and the state directory."""
