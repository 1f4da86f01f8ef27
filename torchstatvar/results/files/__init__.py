"""Fits and deep models as stored: in a file, or in a pickle."""

from ._groups import Network, from_pickle, stored_guide, to_datatree, to_pickle
from ._storage import FORMAT_VERSION, read, save, save_network
