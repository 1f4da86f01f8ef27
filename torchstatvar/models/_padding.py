"""Sequences of unequal lengths, in groups that need little padding."""

import numpy as np
import torch
from torch import Tensor

_OVERHEAD = 256  # rows that take as long as one more pass through the model and its guide


def lengths_of(y: Tensor) -> Tensor:
    """Of each sequence in ``(sequence, time, series)``, to its last observed row; at least one."""
    times = torch.arange(1, y.shape[1] + 1, device=y.device)
    return ((y == y).any(-1) * times).amax(-1).clamp(min=1)


def length_groups(y: Tensor) -> list[tuple[Tensor | slice, int]]:
    """The sequences in each group, and the rows of its longest, so that the work is least."""
    if y.shape[:2].numel() <= _OVERHEAD:
        return [(slice(None), y.shape[1])]
    lengths = lengths_of(y)
    distinct, counts = np.unique(lengths.numpy(force=True), return_counts=True)
    shorter = np.concatenate([[0], counts.cumsum()])
    # The least work for the sequences of the i shortest lengths, and where its last group begins.
    work, begins = np.zeros(len(shorter)), np.zeros(len(shorter), int)
    for i, rows in enumerate(distinct, 1):
        choices = work[:i] + (shorter[i] - shorter[:i]) * rows + _OVERHEAD
        work[i], begins[i] = choices.min(), choices.argmin()
    if work[-1] >= y.shape[:2].numel():
        return [(slice(None), y.shape[1])]
    groups: list[tuple[Tensor | slice, int]] = []
    end = len(distinct)
    while end:
        low, high, end = int(distinct[begins[end]]), int(distinct[end - 1]), begins[end]
        groups.append(((lengths >= low) & (lengths <= high), high))
    return groups
