"""Variational inference under Lightning, which importing this loads."""

from ._checkpoints import AtomicCheckpoints, differences, probe, read_record
from ._data_module import SeriesDataModule
from ._elbo import PathwiseELBO, Weigh
from ._engine import fit_svi
from ._module import VariationalModule
from ._objective import Call, Objective
from ._plateau import Plateau
from ._training import raising_interrupts, train
from ._var_module import VARModule
