"""Counting what a GPU would be asked to do, with the CPU's torch path standing in for it."""

import lightning
from torch.utils._python_dispatch import TorchDispatchMode

EIGH = "_linalg_eigh"  # which reads back its status
_READS = {
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_linalg_svd",
    "nonzero",
    "equal",
    "allclose",
}
_UPLOAD = "lift_fresh"  # a tensor made of Python's or NumPy's numbers
_FREE = {"_unsafe_view", "_record_function_enter_new", "_record_function_exit"}


class Operations(TorchDispatchMode):
    """The ``names`` of the operations that are not views, and the ``waits`` other than eigh's."""

    def __init__(self):
        super().__init__()
        self.names, self.waits = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.__name__.split(".")[0]
        if name in _READS or name == _UPLOAD:
            self.waits.append(name)
        if not func.is_view and name not in _FREE:
            self.names.append(name)
        return func(*args, **(kwargs or {}))


class ThirdStep(lightning.Callback):
    """Counts from the start of one step to that of the next, Lightning's part included."""

    def __init__(self):
        self.counted = Operations()

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            self.counted.__enter__()
        if trainer.global_step == 3:
            self.counted.__exit__(None, None, None)
