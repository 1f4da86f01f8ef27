import numpy as np
import pytest
from statsmodels.tsa.vector_ar.var_model import VARProcess

from tests.cases import numpy_companion
from tests.results import fixed
from tests.results.fixed import UNITS, case, dense, fit_at, parameters, psi, table

MODELS = ["var", "varma", "ma"]
PAIRS = np.outer(UNITS, UNITS)


@pytest.mark.parametrize("name", MODELS)
def test_responses_and_shares_are_in_the_datas_units(name):
    draw, fit, *_ = case(name)
    weights, sigma = psi(draw, 6), draw["sigma"]
    impacts = {
        "cholesky": np.linalg.cholesky(sigma),
        "generalized": sigma / np.sqrt(np.diag(sigma)),
    }
    for kind, impact in (impacts | {"unit": np.eye(3)}).items():
        found = fit.impulse_responses(5, kind=kind)[0]
        unit = UNITS[:, None] / (UNITS if kind == "unit" else 1)
        np.testing.assert_allclose(found / unit, weights @ impact / unit, atol=1e-10)
    for kind, impact in impacts.items():
        parts = ((weights @ impact) ** 2).cumsum(0)
        found = fit.variance_decomposition(6, kind=kind)[0]
        np.testing.assert_allclose(found, parts / parts.sum(-1, keepdims=True), atol=1e-10)


def test_choosing_series_takes_part_of_the_whole():
    fit = fit_at([parameters(seed) for seed in range(4)], table(), chains=2)
    whole, names = fit.impulse_responses(3), ["s2", "s0"]
    part = fit.impulse_responses(3, responses=names, shocks="s1", cumulative=True, draws=2)
    np.testing.assert_allclose(part, whole.sel(response=names, shock=["s1"]).cumsum("step")[::2])
    assert list(part["response"].values) == names and list(part["step"].values) == [0, 1, 2, 3]
    part, whole = (fit.variance_decomposition(3, responses=x) for x in (names, None))
    np.testing.assert_allclose(part, whole.sel(response=names))
    for method in (fit.autocovariances, fit.spectral_density):
        np.testing.assert_allclose(method(series=names), method().sel(row=names, col=names))


@pytest.mark.parametrize("name", MODELS)
def test_second_moments_match_the_dense_process(name):
    draw, fit, *_ = case(name)
    wanted = dense(draw, 8)[1].reshape(8, 3, 8, 3)[0].transpose(1, 0, 2) / PAIRS
    np.testing.assert_allclose(fit.autocovariances(7)[0] / PAIRS, wanted, atol=1e-9)
    frequencies = np.arange(-128, 128) / 256
    density = fit.spectral_density(frequencies)[0].values / PAIRS
    waves = np.exp(-2j * np.pi * np.outer(np.arange(8), frequencies))
    np.testing.assert_allclose(np.einsum("hf,fij->hij", waves, density) / 256, wanted, atol=1e-9)


def test_roots_and_stationarity_of_unconstrained_draws():
    draw = parameters(0, units=[1.0])
    draws = [fixed.comparator(draw, factor) for factor in (1, 0.5, 10, 1)]
    fit = fit_at(draws, table(units=[1.0]))
    moduli = [-np.sort(-np.abs(np.linalg.eigvals(numpy_companion(x["phi"])))) for x in draws]
    np.testing.assert_allclose(abs(fit.roots()), moduli)
    np.testing.assert_allclose(np.array(moduli[0]) ** fit.half_lives()[0].values, 0.5)
    assert fit.half_lives()[2, 0] == np.inf
    assert fit.prob_stationary() == 0.75 and case("var")[1].prob_stationary() == 1
    for method in (fit.spectral_density, fit.autocovariances):
        with pytest.warns(RuntimeWarning, match="1 of 4 draws are not stationary"):
            result = method()
        assert np.isnan(result[2]).all() and np.isfinite(result[[0, 1, 3]]).all()
    wanted = VARProcess(draw["phi"], None, draw["sigma"]).acf(20).transpose(0, 2, 1)
    np.testing.assert_allclose(result[3], wanted, atol=1e-10)
    assert case("ma")[1].roots().shape == (1, 0)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("impulse_responses", {"kind": "sign"}, "kind must be"),
        ("impulse_responses", {"shocks": "gdp"}, "shocks names 'gdp'"),
        ("impulse_responses", {"steps": 10**5}, "impulse responses would take .* GB"),
        ("variance_decomposition", {"kind": "unit"}, "'cholesky' or 'generalized'"),
        ("autocovariances", {"lags": -1}, "lags must be"),
        ("spectral_density", {"frequencies": [np.pi]}, "cycles a step"),
        ("roots", {"draws": 0}, "draws must be"),
    ],
)
def test_bad_requests_name_their_cause(method, options, message, monkeypatch):
    monkeypatch.setenv("TORCHSTATVAR_MAX_GB", "0.001")
    with pytest.raises(ValueError, match=message):
        getattr(case("var")[1], method)(**options)
