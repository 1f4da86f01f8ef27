"""Variational inference under Lightning, which importing this loads."""

from ._checkpoints import AtomicCheckpoints, prior_name, read_record
from ._data_module import SeriesDataModule
from ._engine import DEFAULT_RATE, draws_of, fit_svi
from ._module import VariationalModule
from ._plateau import Plateau
