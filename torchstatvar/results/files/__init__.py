"""Fits on disk."""

from ._storage import FORMAT_VERSION, read, save, to_datatree
