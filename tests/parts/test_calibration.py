"""Simulation-based calibration of each model beyond the plain VAR."""

import numpy as np
import pytest

from experiments.applied.calibration import MODELS, p_values, scores

FALSE_ALARM = 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_truth_ranks_uniformly_among_the_draws(model):
    assert p_values([scores(model, seed) for seed in range(100)]).min() > FALSE_ALARM


@pytest.mark.parametrize(
    ("shift", "scale", "fault"),
    [(0, 1, None), (0.7, 1, "bias"), (0, 1.5, "spread"), (0, 0.6, "spread")],
)
def test_a_fault_in_one_quantity_of_twenty_is_found(shift, scale, fault):
    z = np.random.default_rng(0).normal(size=(100, 20))
    z[:, 7] = shift + scale * z[:, 7]
    tests = p_values([dict(enumerate(run)) for run in z])
    assert (tests.idxmin() if tests.min() < FALSE_ALARM else None) == (fault and (7, fault))
