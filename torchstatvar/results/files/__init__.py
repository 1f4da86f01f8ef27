"""Fits on disk."""

from ._storage import load, save, to_datatree
