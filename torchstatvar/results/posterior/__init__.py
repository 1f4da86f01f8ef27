"""Labelled draws: reading them, and judging them."""

from ._diagnostics import convergence_problems, summarize
from ._draws import (
    CHUNK_DOUBLES,
    Chunk,
    as_tensor,
    chunks,
    collect,
    count_draws,
    fitted_scale,
    is_stationary_by_construction,
    seeded,
    state_size,
    walk,
)
from ._labels import coordinates, label
from ._lazy import Draw, lazy_array, one_chain
from ._order import order_probabilities
