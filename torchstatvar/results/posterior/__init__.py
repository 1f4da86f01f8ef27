"""Labelled draws: reading them, judging them, and what their parameters imply."""

from ._diagnostics import convergence_problems, diagnostics, is_markov, summary
from ._draws import CHUNK_DOUBLES, collect, count_draws, laws, mean_of, seeded, walk
from ._fitted import Fitted, choose, choose_latent, fitted_rows, law_of, rows_of, table_of
from ._labels import label, table_coordinates
from ._latent import Factors, factor_shares, factors
from ._lazy import Draw, lazy_array, one_chain
from ._shocks import (
    MEASUREMENT,
    OTHERS,
    Identified,
    Kind,
    beside_shocks,
    impulse_responses,
    variance_decomposition,
)
from ._signs import Signs
from ._structure import (
    autocovariances,
    half_lives,
    order,
    prob_stationary,
    roots,
    spectral_density,
)
