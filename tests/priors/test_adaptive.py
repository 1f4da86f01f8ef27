"""What Adaptive is for: shrinking noise away, while leaving persistence and real links alone."""

import numpy as np
import pytest
import scipy.signal

import torchstatvar as tsv
from torchstatvar import priors

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def fit_adaptive(y, lags):
    options = {"chains": 1, "cores": 1, "draws": 200, "warmup": 200, "progress": False}
    fit = tsv.fit(y, lags, prior=priors.Adaptive(), **options)
    assert not fit.sample_stats["diverging"].any()
    return fit.posterior.mean(("chain", "draw"))


@pytest.mark.slow
def test_noise_is_shrunk_away_and_one_strong_link_is_kept():
    y = np.random.default_rng(0).standard_normal((150, 8))
    y[1:, 1] += 0.8 * y[:-1, 0]
    phi = fit_adaptive(y, 2)["phi"].values
    assert phi[0, 1, 0] == pytest.approx(0.8, abs=0.2)
    phi[0, 1, 0] = 0
    least_squares_error = 150**-0.5
    assert np.sqrt(np.mean(phi**2)) < least_squares_error / 2


@pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
def test_a_persistent_series_keeps_its_root_and_its_noise():
    noise = np.random.default_rng(0).standard_normal((1400, 3))
    roots = zip((0.99, 0.3, 0.0), noise.T, strict=True)
    y = np.column_stack([scipy.signal.lfilter([1], [1, -root], x)[1000:] for root, x in roots])
    mean = fit_adaptive(y, 2)
    assert float(mean["phi"].sum("lag")[0, 0]) == pytest.approx(0.99, abs=0.025)
    np.testing.assert_allclose(np.diag(mean["sigma"]), noise[1000:].var(0), rtol=0.05)


def test_the_posterior_labels_the_hyperparameters_and_hides_the_coordinates():
    options = {"chains": 1, "draws": 5, "warmup": 5, "progress": False}
    posterior = tsv.fit(tsv.data.example_table(), 2, prior=priors.Adaptive(), **options).posterior
    assert posterior["lag_scale"].dims == ("chain", "draw", "lag", "entry")
    assert posterior["sigma_scale"].dims == ("chain", "draw", "series")
    assert not [name for name in posterior if name.endswith("_raw")]
