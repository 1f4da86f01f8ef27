"""Counting what a device is asked to do, or what the CPU's torch path is in its place."""

import lightning
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# fmt: off
_WAITS = {
    # They read a value back, or their shapes depend on one.
    "_local_scalar_dense", "_linalg_check_errors", "nonzero", "equal", "allclose", "masked_select",
    "_unique2", "unique_dim", "linalg_matrix_exp",
    "lift_fresh",  # a tensor made of Python's or NumPy's numbers, which is then uploaded
}
_UNFIT = {
    # They read back a status, loop over their batch, or use a library that a graph cannot hold.
    "_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_qr", "linalg_pinv", "linalg_inv_ex",
    "_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_lu_solve", "_linalg_slogdet", "_linalg_det",
    # They add atomically, in an order that does not repeat. The gradient of x[index] sorts.
    "index_add", "index_reduce", "scatter_add", "scatter_reduce", "put", "embedding_dense_backward",
}
# fmt: on
_FREE = {"_unsafe_view", "_record_function_enter_new", "_record_function_exit"}


class Operations(TorchDispatchMode):
    """The ``names`` of the operations that are not views.

    Of these, the ``waits`` make the host wait, and the ``unfit`` do not belong in a replayed step.
    """

    def __init__(self):
        super().__init__()
        self.names, self.waits, self.unfit = [], [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.__name__.split(".")[0], func(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if torch.is_tensor(x)]
        copies = name in ("_to_copy", "copy_")
        moves = len({x.device for x in tensors if copies or x.dim()}) > 1
        indices = args[1] if "index_put" in name or name == "index" else ()
        if name in _WAITS or moves or any(x is not None and x.dtype is torch.bool for x in indices):
            self.waits.append(name)
        if name.removesuffix("_") in _UNFIT:
            self.unfit.append(name)
        if not func.is_view and name not in _FREE:
            self.names.append(name)
        return result


class ThirdStep(lightning.Callback):
    """Counts from the start of one step to that of the next, Lightning's part included."""

    def __init__(self):
        self.counted = Operations()

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            self.counted.__enter__()
        if trainer.global_step == 3:
            self.counted.__exit__(None, None, None)
