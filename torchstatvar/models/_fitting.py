"""``DeepStateSpace.fit``: its settings for the loop that trains every model."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_count, check_positive
from ..inference.batches import Batches, check_held_out
from ._running import Deep, isolated
from ._tables import as_batch, read, remember_names

_VALIDATIONS = 20  # in a run, by default
_SEQUENCES, _ROWS = 8, 2048  # at least so many of each in a step, by default
_WINDOWS = 16  # in a step by default: enough to steady the gradient, at little more cost than one
_SEASONAL_WINDOWS = 2  # the same with periods, whose rows cost far more
_CYCLES = 4  # of the longest period in each of those
_LEAST_ROWS = 1024  # in a step of them, so that short periods get more windows


def fit(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    validation: Any = None,
    validation_covariates: Any = None,
    validation_context: Any = None,
    steps: int = 500,
    batch_size: int | None = None,
    window: int | None = None,
    lr: float = 0.02,
    weight_decay: float = 0.0,
    kl_warmup: int | None = None,
    max_gradient_norm: float | None = 10.0,
    validate_every: int | None = None,
    patience: int | None = 10,
    progress: bool | None = None,
    seed: int | None = 0,
) -> Tensor:
    """Maximise the ELBO with Adam, on a cosine schedule. A second call trains further.

    It warns, with a ``ConvergenceWarning``, if the latent path has collapsed, or if the ELBO
    was still rising when the steps ran out. The first call refuses series with a steady trend.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        validation: held-out series. The model keeps the weights that gave them the best ELBO.
        validation_covariates: their covariates.
        validation_context: their context.
        steps: the most to take.
        batch_size: the sequences in a step, by default at least 8 and enough for 2,048 rows; or
            the windows, 16 by default.
        window: the rows in a window. By default no sequence is cut, but with ``periods`` a
            long one is: into windows of four of the longest, of which a step takes at least
            two, and at least 1,024 rows.
        lr: the learning rate at the start. With ``periods``, a model that starts from the data
            takes a quarter of it, and its perceptrons a fortieth.
        weight_decay: AdamW's, on the decoder. It pulls the default one towards its linear part.
        kl_warmup: the steps over which the KL term's weight rises from zero to one. By default
            a third of ``steps``, up to 1,000, for an untrained model that has networks or
            observations of your own, or is of choices. Others start from the data, with none.
        max_gradient_norm: where the gradient of the loss per cell is clipped; None for nowhere.
        validate_every: the steps between validations, by default a twentieth of all.
        patience: training stops when so many validations after the warm-up have not beaten the
            best. With None it never stops early.
        progress: whether to show a bar. By default one shows on a terminal or in a notebook.
        seed: of the noise and the batches; None uses torch's global generator.

    Returns:
        The estimate of the ELBO at each step that was taken, ``(steps,)``; NaN if skipped.
    """
    from ._training import Run  # Lightning is slow to import

    check_count("steps", steps)
    counts = {"batch_size": batch_size, "window": window}
    for name, count in (counts | {"validate_every": validate_every, "patience": patience}).items():
        check_count(name, 1 if count is None else count)
    check_positive("lr", lr)
    check_positive("max_gradient_norm", 1 if max_gradient_norm is None else max_gradient_norm)
    if not 0 <= weight_decay * lr < 1:
        raise ValueError(f"weight_decay must be from 0 to below 1 / lr, not {weight_decay!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    owed = (None, None) if validation is None else (covariates, context)
    check_held_out(*owed, validation_covariates, validation_context)
    seed = int(torch.randint(2**31, ())) if seed is None else seed
    run = Run(self, int(steps), lr, kl_warmup, seed)
    table = read(self, data, covariates, context)
    if not self.initialized:
        self.initialize(table)
    remember_names(self, table)
    if validation is not None:
        known = validation_covariates, validation_context
        held_out = as_batch(self, read(self, validation, *known, name="validation"))
        if held_out.y.isnan().all():
            raise ValueError("validation has no observed value, so it cannot choose weights.")
        run.validate(held_out, validate_every or math.ceil(steps / _VALIDATIONS), patience)
    lengths = (whole := as_batch(self, table)).lengths().numpy(force=True)
    rows = math.ceil(_CYCLES * max(self.periods, default=0))
    if rows and window is None and lengths.max() > max(_SEASONAL_WINDOWS * rows, _LEAST_ROWS):
        window, batch_size = (
            rows,
            batch_size or max(_SEASONAL_WINDOWS, math.ceil(_LEAST_ROWS / rows)),
        )
    if window and window < whole.y.shape[1]:
        batches = Batches(as_batch(self, table, window), batch_size or _WINDOWS, seed=seed)
    else:
        size = batch_size or max(_SEQUENCES, math.ceil(_ROWS / lengths.mean()))
        batches = Batches(whole, size, seed=seed, lengths=lengths if np.ptp(lengths) else None)
    with isolated(self, None, training=True):
        return run.train(batches, weight_decay, max_gradient_norm, progress)
