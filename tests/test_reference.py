"""The posterior in the paper's set-up, against that of its Stan model."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.optimize import least_squares

import torchstatvar as tsv
from tests.reference import LAGS, ROWS, stans_posterior


def papers_fit(y, **options):
    options |= {"mean": False, "standardize": False, "progress": False}
    return tsv.fit(y, LAGS, prior=tsv.priors.Exchangeable(), **options)


def series_with(autocovariances):
    """Noise, bent until it has these sample autocovariances."""

    def misfit(flat):
        y = flat.reshape(ROWS, -1)
        found = [y[: ROWS - k].T @ y[k:] / ROWS for k in range(LAGS + 1)]
        return np.ravel(np.subtract(found, autocovariances))

    noise = np.random.default_rng(0).normal(size=ROWS * len(autocovariances[0]))
    bent = least_squares(misfit, noise, tr_solver="lsmr")
    assert np.abs(bent.fun).max() < 1e-4
    return bent.x.reshape(ROWS, -1)


@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
def test_posterior_is_near_stans_without_the_data():
    """The likelihood sees the data through their autocovariances, and their first and last rows.

    A stand-in has other such rows. That changes about 4 p of the products in each sum of n, and
    so moves a mean by about sqrt(4 p / n) posterior sds. The next test is the sharp one.
    """
    reference = stans_posterior(3)
    fit = papers_fit(series_with(reference["sample_autocovariances"]), chains=1)
    for name in ("a", "phi", "sigma", "gamma0"):
        draws, theirs = fit.posterior[name].values[0], reference[name]
        shift = np.sqrt(np.mean(((draws.mean(0) - theirs["mean"]) / theirs["sd"]) ** 2))
        ratio = np.mean(draws.std(0) / theirs["sd"])
        print(f"{name}: rms shift {shift:.2f} sds, ratio of sds {ratio:.3f}")
        assert shift < np.sqrt(4 * LAGS / ROWS)
        assert ratio == pytest.approx(1, abs=0.1)


def relative_error_of_sd(x):
    """The Monte Carlo error of the log sd of each entry of ``(chain, draw, entry)`` draws.

    ArviZ's own uses the ESS of the mean, which antithetic chains inflate, so this one comes from
    that of the squares. A run that misses an entry's tails finds both too small an sd and too small
    an error, which would exaggerate low z. Entries' true errors differ by less than the noise of
    these estimates, so none is taken to be below their median.
    """
    squares = (x - x.mean((0, 1))) ** 2
    errors = array_stats.mcse(squares, 0, 1) / (2 * squares.mean((0, 1)))
    return np.maximum(errors, np.median(errors))


@pytest.mark.parametrize(
    ("m", "sampler"),
    [
        (3, "pyro"),
        *(pytest.param(m, "pyro", marks=pytest.mark.slow) for m in (10, 20)),
        *(pytest.param(m, "nutpie", marks=pytest.mark.slow) for m in (3, 10)),
    ],
)
def test_posterior_matches_stans(m, sampler, shared):
    y = pd.read_csv(shared / "data" / "macro20.csv", index_col=0).iloc[:ROWS, :m]
    reference = stans_posterior(m)
    fit = papers_fit((y - y.mean()) / y.std(), sampler=sampler)
    assert not fit.sample_stats["diverging"].any()
    for name in ("a", "phi", "sigma", "gamma0"):
        x = fit.posterior[name].values.reshape(4, 1000, -1)
        theirs = {key: np.ravel(value) for key, value in reference[name].items()}
        mcse = array_stats.mcse(x, 0, 1)
        rounding = 1e-4 / 12**0.5
        z_mean = (x.mean((0, 1)) - theirs["mean"]) / np.hypot(
            np.hypot(mcse, theirs["mcse"]), rounding
        )
        # The reference gives no error for an sd, so ours is scaled to its length.
        error = relative_error_of_sd(x) * np.sqrt(1 + 4000 / reference["draws"])
        z_sd = np.log(x.std((0, 1)) / theirs["sd"]) / np.hypot(error, rounding / theirs["sd"])
        r_hat = array_stats.rhat(x, 0, 1).max()
        print(
            name,
            *(f"rms {np.sqrt(np.mean(z**2)):.2f} max {abs(z).max():.2f}" for z in (z_mean, z_sd)),
            r_hat,
        )
        for z in (z_mean, z_sd):
            assert np.abs(z).max() < 5
            assert np.sqrt(np.mean(z**2)) < 1.5 + 2 / np.sqrt(len(z))
        assert r_hat < 1.01
