"""FUSE handlers: each translates a request, calls the volume and maps the error."""
