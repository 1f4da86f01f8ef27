"""Machine code for routines, from the LLVM inside numba, and its cache on disk.

A file is named by a digest of the very text that was compiled, with the compiler and the processor.
A model is captured afresh every time, so no change to it can meet code that was made for another.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

from llvmlite import binding

from ..kernels import native
from ._graph import CaptureError
from ._loops import DECLARATIONS, FUNCTIONS, Routine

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
    """Loaded code.

    Attributes:
        addresses: of each routine.
        run: takes the address of a list of steps, and runs them.
    """

    def __init__(self, text: str, count: int) -> None:
        target = _target_machine()
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target)
        for symbol in FUNCTIONS.values():
            if "." not in symbol and not binding.address_of_symbol(symbol):
                raise CaptureError(f"LLVM finds no {symbol} in this system's C library")
        self._code = _object_code(text, target)
        self._engine.add_object_file(binding.ObjectFileRef.from_data(self._code))
        self._engine.finalize_object()
        address = self._engine.get_function_address
        self.addresses = [address(f"step{i}") for i in range(count)]
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address("run"))


@functools.lru_cache(maxsize=32)
def load(routines: Sequence[Routine]) -> Machine:
    """The code of ``routines``, compiled only if neither this process nor the disk has it."""
    functions = (_function(number, routine) for number, routine in enumerate(routines))
    return Machine("\n".join([DECLARATIONS, *functions, _DRIVER]), len(routines))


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


def _target_machine() -> Any:
    triple, cpu, features = native.processor()
    target = binding.Target.from_triple(triple)
    return target.create_target_machine(cpu, features, opt=2, codemodel="jitdefault", jit=True)


def _object_code(text: str, target: Any) -> bytes:
    if (code := native.read_code(text)) is None:
        native.write_code(text, code := _compile(text, target))
    return code


def _compile(text: str, target: Any) -> bytes:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    passes = binding.create_pass_builder(target, tuning)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)
