import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.results.fixed import fit_at, parameters, table
from torchstatvar.results.posterior._lazy import lazy_array


def lazy_twin(fit, reads):
    def variable(name, x):
        def read(chain, draw):
            reads.append((name, chain, draw))
            return x.values[chain, draw]

        return xr.Variable(x.dims, lazy_array(read, x.shape))

    lazy = {name: variable(name, x) for name, x in fit.posterior.items()}
    return xr.Dataset(lazy, fit.posterior.coords)


@pytest.mark.parametrize(("count", "chains"), [(2, 1), (21, 1), (150, 2)])
def test_a_large_posterior_is_summarised_exactly_in_one_pass(count, chains, monkeypatch):
    rng, draw = np.random.default_rng(0), parameters(0)
    draws = [{k: x * rng.lognormal(size=x.shape) for k, x in draw.items()} for _ in range(count)]
    fit, reads = fit_at(draws, table(), chains=chains), []
    wanted = fit.summary()
    values = np.array([x["phi"][1, 0, 2] for x in draws])
    statistics = values.mean(), values.std(ddof=1), *np.quantile(values, [0.05, 0.95])
    np.testing.assert_allclose(wanted.loc["phi[2, s0, s2]"], statistics)

    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 0)
    monkeypatch.setattr("torchstatvar.results.posterior._draws.CHUNK_DOUBLES", 200)
    fit.posterior = lazy_twin(fit, reads)
    pd.testing.assert_frame_equal(fit.summary(), wanted, rtol=1e-12, atol=0)
    assert len(reads) == len(set(reads)) == 3 * count


def test_results_read_a_lazy_posterior_once_and_in_order(monkeypatch):
    whole, reads = table(34), []
    fit = fit_at([parameters(seed) for seed in range(6)], whole[:30])
    monkeypatch.setattr("torchstatvar.results.posterior._draws.CHUNK_DOUBLES", 1)
    tasks = (
        lambda: fit.forecast(2).samples.values,
        lambda: fit.score(whole[30:], 1)["value"],
        lambda: fit.impulse_responses(2).values,
        lambda: fit.residuals().values,
    )
    held = [task() for task in tasks]
    fit.posterior = lazy_twin(fit, reads)
    for task, wanted in zip(tasks, held, strict=True):
        reads.clear()
        np.testing.assert_array_equal(task(), wanted)
        order = [draw for *_, draw in reads]
        assert order == sorted(order)
        assert [draw for name, _, draw in reads if name == "phi"] == list(range(6))
