"""Machine code for routines, from the LLVM inside numba, and its cache on disk.

A file is named by a digest of the very text that was compiled, with the compiler and the processor.
A model is captured afresh every time, so no change to it can meet code that was made for another.
"""

import ctypes
import functools
import itertools
from collections.abc import Sequence
from typing import Any

from llvmlite import binding

from ..kernels import native
from ._graph import CaptureError
from ._loops import DECLARATIONS, LIBRARY_FUNCTIONS, Routine

# A list of steps holds, for each, its function and then its arguments; and last a null. Every
# function returns the place of the next.
_DRIVER = """
define void @run(ptr %first) {
entry:
  br label %look
look:
  %at = phi ptr [%first, %entry], [%next, %step]
  %function = load ptr, ptr %at
  %ended = icmp eq ptr %function, null
  br i1 %ended, label %done, label %step
step:
  %next = call ptr %function(ptr %at)
  br label %look
done:
  ret void
}
!0 = distinct !{!0, !1, !2}
!1 = !{!"llvm.loop.unroll.disable"}
!2 = !{!"llvm.loop.interleave.count", i32 1}
"""


class Machine:
    """The code of ``routines``, which is compiled only if the disk does not have it.

    Attributes:
        addresses: of each routine.
        run: takes the address of a list of steps, and runs them.
        driver: the address of that function.
    """

    def __init__(self, routines: Sequence[Routine]) -> None:
        triple, *processor = native.processor()
        target = binding.Target.from_triple(triple).create_target_machine(
            *processor, opt=2, codemodel="jitdefault", jit=True
        )
        self._engine = engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target)
        for symbol in LIBRARY_FUNCTIONS:
            if not binding.address_of_symbol(symbol):
                raise CaptureError(f"LLVM finds no {symbol} in this system's C library")
        text = "\n".join(
            [DECLARATIONS, *itertools.starmap(_function, enumerate(routines)), _DRIVER]
        )
        if (code := native.read_code(text)) is None:
            native.write_code(text, code := _compile(text, target))
        self._code = code
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address
        self.addresses = {routine: address(f"step{i}") for i, routine in enumerate(routines)}
        self.driver = address("run")
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.driver)


load = functools.lru_cache(maxsize=32)(Machine)


def _function(number: int, routine: Routine) -> str:
    types = [parameter.split()[0] for parameter in routine.parameters]
    declared = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(routine.parameters))
    loads = (
        f"%w{i} = getelementptr i64, ptr %at, i64 {i + 1}\n%p{i} = load {kind}, ptr %w{i}"
        for i, kind in enumerate(types)
    )
    passed = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(types))
    return "\n".join([
        f"define internal void @body{number}({declared}) alwaysinline nounwind {{\nentry:",
        routine.body,
        f"ret void\n}}\ndefine ptr @step{number}(ptr %at) nounwind {{",
        *loads,
        f"call void @body{number}({passed})",
        f"%next = getelementptr i64, ptr %at, i64 {len(types) + 1}\nret ptr %next\n}}",
    ])  # fmt: skip


def _compile(text: str, target: Any) -> bytes:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    passes = binding.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)
