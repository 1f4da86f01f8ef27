"""From one run of a torch function to machine code that repeats it.

``_recorder`` watches the run and builds a ``_graph`` of a few primitives, to which ``_rules``
reduces other operators, while ``_exits`` watches for values that slip past it. ``_schedule`` fuses
the graph into steps, ``_loops`` writes them for LLVM, ``_machine`` compiles and caches them, and a
``Program`` runs them.
"""

from ._graph import CaptureError
from ._program import Program, capture
