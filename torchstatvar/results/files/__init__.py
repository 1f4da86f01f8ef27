"""Fits and deep models on disk."""

from ._storage import FORMAT_VERSION, read, save, save_network, to_datatree
from ._weights import Network
