"""Variational inference under Lightning, which importing this loads."""

from ._batches import Forecasts
from ._checkpoints import (
    CHECKPOINT_VERSION,
    AtomicCheckpoints,
    as_begun,
    format_begun_in,
    read_record,
)
from ._data_module import Batches, SeriesDataModule
from ._engine import DEFAULT_RATE, draws_of, fit_svi
from ._format_1 import prior_name
from ._module import VariationalModule
from ._plateau import Plateau
from ._probe import differences, probe
from ._training import train
from ._var_module import VARModule
