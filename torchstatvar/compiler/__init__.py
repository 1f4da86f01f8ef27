"""From one run of a torch function to machine code that repeats it.

``_recorder`` watches the run and builds a ``_graph`` of a few primitives, to which ``_rules``
reduces other operators, while ``_exits`` watches for values that slip past it. ``_schedule`` fuses
the graph into steps, ``_loops`` writes them for LLVM, ``_machine`` compiles and caches them, and a
``Program`` runs them. ``_in_place`` finds the tensors that a function changes.
"""

from ._graph import CaptureError, TooLargeError, leaves, map_leaves
from ._in_place import Storage, Survey
from ._place import in_library, place_of
from ._program import Program, capture
