"""A captured log density as a C function, which a sampler in another language can call."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from ...kernels import native
from ._loops import call_routine
from ._machine import load
from ._program import Program

DensityFunction = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
"""From the size, and the addresses of a point, its gradient, its value and a context, to zero."""

# The context holds the addresses of the steps, their vector, the program's output and the fallback.
_CALLBACK = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
define i64 @callback(i64 %size, ptr %point, ptr %grad, ptr %value, ptr %context) {
entry:
  %all = load {ptr, ptr, ptr, ptr}, ptr %context
  %steps = extractvalue {ptr, ptr, ptr, ptr} %all, 0
  %vector = extractvalue {ptr, ptr, ptr, ptr} %all, 1
  %output = extractvalue {ptr, ptr, ptr, ptr} %all, 2
  %fallback = extractvalue {ptr, ptr, ptr, ptr} %all, 3
  %bytes = mul i64 %size, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %vector, ptr %point, i64 %bytes, i1 false)
  call void @run(ptr %steps)
  call void @llvm.memcpy.p0.p0.i64(ptr %grad, ptr %vector, i64 %bytes, i1 false)
  %doubt = load double, ptr %output
  %second = getelementptr double, ptr %output, i64 1
  %found = load double, ptr %second
  store double %found, ptr %value
  br label %sum
sum:
  %i = phi i64 [0, %entry], [%next, %sum]
  %before = phi double [%found, %entry], [%total, %sum]
  %at = getelementptr double, ptr %vector, i64 %i
  %slope = load double, ptr %at
  %square = fmul double %slope, %slope
  %total = fadd reassoc double %before, %square
  %next = add nuw i64 %i, 1
  %more = icmp ult i64 %next, %size
  br i1 %more, label %sum, label %judge
judge:
  %nothing = fsub double %total, %total  ; NaN unless all is finite
  %sound = fcmp oeq double %doubt, %nothing
  br i1 %sound, label %done, label %ask
done:
  ret i64 0
ask:
  %status = call i64 %fallback(i64 %size, ptr %point, ptr %grad, ptr %value, ptr null)
  ret i64 %status
}
"""


class Step(NamedTuple):
    """A call of machine code, with what its words point to."""

    address: int
    types: list[str]
    words: list[int]
    kept: Any

    @classmethod
    def of_kernel(cls, entry: Callable[..., None], *args: np.ndarray) -> "Step":
        """An entry of ``kernels`` that returns nothing."""
        result = np.zeros(1)
        return cls(*native.flatten_call(entry, args, result.ctypes.data), (args, result))

    @classmethod
    def of_blas(cls, name: str, *args: np.ndarray | bytes | float) -> "Step":
        """A routine of SciPy's BLAS, with all of Fortran's arguments."""
        kinds: dict[type, Any] = {int: np.intc, float: np.float64, bytes: "S1"}
        arrays = [x if isinstance(x, np.ndarray) else np.array(x, kinds[type(x)]) for x in args]
        address = get_cython_function_address("scipy.linalg.cython_blas", name)
        return cls(address, ["ptr"] * len(arrays), [x.ctypes.data for x in arrays], arrays)


class Callback:
    """A ``program`` that gives a value and its gradient, as a ``DensityFunction``.

    The steps ``before`` turn ``program.input`` in place from the caller's point into the program's.
    Those ``after`` find the program's gradient there, and turn it into the caller's. Nothing may be
    left to torch. Where the program is in doubt, or a result is not finite, ``fallback`` answers.

    Attributes:
        address: of the function, which is valid while this object lives.
        context: the array whose address is the function's last argument.
    """

    def __init__(
        self, program: Program, before: Sequence[Step], after: Sequence[Step], fallback: Any
    ) -> None:
        vector, output = program.input, program.output
        steps = [*before, Step.of_blas("dcopy", len(vector), output[2:], 1, vector, 1), *after]
        machine = load(tuple(call_routine(step.types) for step in steps), _CALLBACK)
        words = [[at, x.address, *x.words] for at, x in zip(machine.addresses, steps, strict=True)]
        words.insert(len(before), program.words())
        listed = np.array([word for step in words for word in step] + [0], np.int64)
        places = [x.ctypes.data for x in (listed, vector, output)]
        self.context = np.array([*places, ctypes.cast(fallback, ctypes.c_void_p).value], np.int64)
        self.address = machine.address("callback")
        self._kept = program, steps, machine, listed, fallback
