"""``aggregate=``, against a dense Gaussian and a known monthly truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchstatvar as tsv
from tests.parts import dense
from tests.parts.test_predictive import given
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.parts import Rows, isolated

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
AGGREGATE = {
    "a": {"column": 2, "kind": "growth", "rows": 3},
    "b": {"column": 0, "kind": "sum", "rows": 2},
}
WEIGHTS = np.array([[1, 1, 0, 0, 0], [1, 0, 0, 0, 0], np.array([1, 2, 3, 2, 1]) / 3])


@pytest.mark.parametrize("seed", range(10))
def test_with_any_other_parts_the_density_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    with isolated(0, dense.CPU):
        model = dense.model_of(dense.random_parts(rng, members=(), aggregate=AGGREGATE), rng)
        density = Density(model)
        point = density.start + 0.2 * rng.normal(size=len(density.start))
        draw = {name: x[0] for name, x in dense.draws_of(model, point[None]).items()}
        with density.feed(torch.tensor(point), scored=False):
            values = model.sample_parameters()
        found, scales = model.log_likelihood(values), None
        for path in {"h", "log_scale"} & values.keys():
            found, scales = (
                found - model.likelihood.law.log_prior(values, values[path]),
                np.exp(draw[path]),
            )
    x = model.y.numpy() - dense.location(draw, model.exog.numpy(), range(dense.ROWS))
    cov = dense.aggregated_variance(draw, dense.ROWS, WEIGHTS, scales)
    assert found.item() == pytest.approx(dense.gaussian_log_density(x, cov), rel=1e-7)


@pytest.mark.parametrize("parts", [{}, {"factors": 2}, {"periods": (4,)}])
def test_nowcasts_are_conditional_means_and_the_shocks_add_up(parts):
    law, draw, exog = dense.law_at_random(
        parts | {"lags": 1, "aggregate": AGGREGATE}, rng := np.random.default_rng(0)
    )
    mean, cov = (
        dense.location(draw, exog, range(dense.ROWS)).ravel(),
        dense.aggregated_variance(draw, dense.ROWS, WEIGHTS),
    )
    y = rng.multivariate_normal(mean, cov).reshape(dense.ROWS, -1)
    y[::2, 0] = y[::3, 2] = y[1::3, 2] = y[-1, 1:] = np.nan
    rows, generator = Rows(y, exog), torch.Generator()
    assert_allclose(
        law.sampler(rows, len(y), 0, generator)(1).mean[-1].flatten(), given(y, mean, cov)[0]
    )
    entries, seen = law.decompose(rows, generator)[-1].numpy(), ~np.isnan(y)
    assert_allclose(entries.sum(-1)[seen], y[seen])
    late = entries[-1, :, -1] - mean[-3:]  # by when the first rows have all but faded
    assert (abs(late) < 0.05 * np.sqrt(cov.diagonal()[-3:])).all()


def test_the_density_is_compiled():
    with isolated(0, dense.CPU):
        model = dense.model_of(
            {"lags": 1, "factors": 1, "aggregate": AGGREGATE}, np.random.default_rng(0)
        )
        compiled, plain = make_density(model), Density(model)
        point, step = (
            plain.start + 0.1,
            1e-6 * np.random.default_rng(0).normal(size=len(plain.start)),
        )
        assert isinstance(compiled, CapturedDensity)
        assert compiled(point)[1] @ step == pytest.approx(
            (plain(point + step)[0] - plain(point - step)[0]) / 2, rel=1e-5
        )


def monthly(rows=360):
    """Two monthly series that share a shock, and the same with the second as quarterly growth."""
    rng, x = np.random.default_rng(0), np.zeros((rows, 2))
    for t in range(1, rows):
        x[t] = 0.6 * x[t - 1] + rng.normal() + 0.3 * rng.normal(size=2)
    truth = pd.DataFrame(
        x * [1, 0.01] + [0, 0.02],
        pd.period_range("1990-01", periods=rows, freq="M"),
        ["jobs", "gdp"],
    )
    growth = truth["gdp"].rolling(3).sum().rolling(3).mean().where(truth.index.month % 3 == 0)
    return truth, truth.assign(gdp=growth)


def test_the_months_behind_the_quarters_are_recovered(tmp_path):
    truth, table = monthly()
    tsv.fit(table, 1, aggregate={"gdp": "growth"}, method="mle").save(tmp_path / "fit.nc")
    months = tsv.load(tmp_path / "fit.nc").factors()
    assert (months.mean - truth)["gdp"].std() < 0.35 * truth["gdp"].std()


@pytest.mark.slow
def test_the_posterior_sds_of_the_months_are_honest():
    """Those of a point estimate are not: quarters say little of a month's own noise."""
    truth, table = monthly()
    months = tsv.fit(
        table, 1, aggregate={"gdp": "growth"}, chains=1, draws=300, progress=False
    ).factors()
    assert 0.8 < ((months.mean - truth) / months.sd)["gdp"].pow(2).mean() ** 0.5 < 1.25


@pytest.mark.parametrize(
    ("change", "aggregate", "message"),
    [
        (lambda x: x, {"gdp": "total"}, "one of"),
        (lambda x: x, "gdp", "must map names"),
        (lambda x: x, {"gnp": "sum"}, "aggregate names 'gnp'"),
        (lambda x: x, {"jobs": "sum"}, "even steps of several rows"),
        (lambda x: x.assign(gdp=x["gdp"].shift(-2)), {"gdp": "sum"}, r"\.shift\(2\)"),
    ],
)
def test_what_is_no_aggregate_is_refused(change, aggregate, message):
    with pytest.raises(ValueError, match=message):
        tsv.fit(change(monthly(60)[1]), 1, aggregate=aggregate)
