"""A training step that is traced once, and then replayed.

``_variables`` finds what Python holds that a step may read. A ``_trace`` is one recording, with the
conditions under which it stands for the step. ``_step`` chooses when to trace, replay and check,
and ``_optimizers`` lets an optimiser be traced.
"""

from ._optimizers import numbers_as_tensors, unfused
from ._step import StaticStep
from ._svi import SVI
