"""A directory as a backend: one file for each object, on a local disk or a network share."""

from backends.directory.backend import DirectoryBackend

__all__ = ["DirectoryBackend"]
