"""A training step that is traced once, and then replayed.

``_variables`` finds what Python holds that a step may read. A ``_trace`` is one recording, with the
conditions under which it stands for the step. ``_step`` chooses when to trace, replay and check,
and ``_optimizers`` lets an optimiser be traced. On a CPU a recording is a program of
the compiler's, and on a GPU it is a graph of ``_cuda``.
"""

from ._cuda import generators, takes_graphs
from ._optimizers import traceable
from ._step import StaticStep
from ._svi import SVI
