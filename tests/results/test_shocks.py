"""Identified shocks, against closed forms and a plain accept-and-reject."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstatvar as tsv
from tests.results.fixed import UNITS, case, comparator, fit_at, parameters, psi, table

POLICY = tsv.Signs({"policy": {"s0": 1, "s2": -1}}, steps=2)
TWO = tsv.Signs({"demand": {"s0": 1, "s1": 1}, "supply": {"s0": 1, "s1": -1, "s2": 0}})


@pytest.mark.parametrize("name", ["var", "varma", "ma"])
def test_long_run_responses_are_their_closed_form(name):
    draw, fit, _, _ = case(name)
    weights = psi(draw, 400) / UNITS[:, None] * UNITS
    sigma, total = draw["sigma"] / np.outer(UNITS, UNITS), weights.sum(0)
    impact = np.linalg.solve(total, np.linalg.cholesky(total @ sigma @ total.T))
    found = fit.impulse_responses(6, kind="long_run").values[0] / UNITS[:, None]
    np.testing.assert_allclose(found, weights[:7] @ impact, atol=1e-9)
    squares = np.square(weights[:7] @ impact).cumsum(0)
    shares = fit.variance_decomposition(7, kind="long_run").values[0]
    np.testing.assert_allclose(shares, squares / squares.sum(-1, keepdims=True), atol=1e-9)


def test_an_explosive_draw_has_no_long_run():
    fit = fit_at([comparator(parameters(0)), comparator(parameters(0), 9)], table())
    with pytest.warns(RuntimeWarning, match="1 of 2 draws are not stationary"):
        found = fit.impulse_responses(2, kind="long_run")
    assert found[0].notnull().all() and found[1].isnull().all()


def accept_and_reject(draws, signs, count):
    """Impacts of the named shocks, the draws they came from, and the share that complied."""
    rng, names = np.random.default_rng(1), list(table())
    rotations = stats.ortho_group.rvs(3, count, random_state=rng)[..., : len(signs.shocks)]
    owners = rng.integers(len(draws), size=count)
    roots = np.array([psi(x, signs.steps) @ np.linalg.cholesky(x["sigma"]) for x in draws])
    effects, kept = roots[owners] @ rotations[:, None], np.ones(count, bool)
    for j, shock in enumerate(signs.shocks.values()):
        for series, sign in shock.items():
            kept &= (sign * effects[:, :, names.index(series), j] >= 0).all(1)
    return effects[kept, 0], owners[kept], kept.mean()


@pytest.mark.parametrize(
    "signs", [POLICY, tsv.Signs({"up": {"s0": 1, "s1": 1}, "across": {"s1": -1, "s0": 1}})]
)
def test_signs_match_accept_and_reject(signs):
    draws = [parameters(seed) for seed in range(3)]
    wanted, _, share = accept_and_reject(draws, signs, 100_000)
    found = fit_at(draws * 1000, table(), chains=2).impulse_responses(0, kind=signs)
    assert found.shape == (3000, 1, 3, len(signs.shocks))
    # A shock whose opposite complies is turned round, and not thrown away.
    assert found.attrs["share_kept"] == pytest.approx(share * 2 ** len(signs.shocks), rel=0.08)
    assert stats.ks_2samp(found.values[:, 0], wanted).pvalue.min() > 1e-3


def test_a_zero_is_the_limit_of_a_narrow_band():
    draw, fit, _, _ = case("var")
    free = tsv.Signs({"policy": {"s0": 1}})
    wide, _, _ = accept_and_reject([draw], free, 200_000)
    wanted = wide[np.abs(wide[:, 2, 0]) < 0.02 * np.sqrt(draw["sigma"][2, 2])]
    found = fit.impulse_responses(0, kind=tsv.Signs({"policy": {"s0": 1, "s2": 0}})).values[:, 0]
    assert np.abs(found[:, 2] / UNITS[2]).max() < 1e-14
    assert stats.ks_2samp(found[:, :2], wanted[:, :2]).pvalue.min() > 1e-3


@pytest.mark.parametrize(
    ("size", "zeros"),
    [(3, [[0], [1]]), (4, [[0, 1], [2]]), (4, [[1], [0], [2]])],
)
def test_zeros_of_several_shocks_are_the_limit_of_narrow_bands(size, zeros):
    """Uniform rotations are brought near the zeros by a Metropolis chain, which needs no weight."""
    rng, count = np.random.default_rng(2), 3000
    sigma = 0.7 * np.eye(size) + 0.3
    sigma[0, 1] = sigma[1, 0] = -0.2
    root, rotations = np.linalg.cholesky(sigma), stats.ortho_group.rvs(size, count, rng)

    def distance(q):
        return sum(((root[at] @ q[..., j, None]) ** 2).sum((1, 2)) for j, at in enumerate(zeros))

    for band in np.geomspace(0.4, 0.04, 400):
        skew = band * rng.normal(size=(count, size, size)) * rng.choice([0.3, 1])
        skew = (skew - skew.swapaxes(1, 2)) / 2
        moved = rotations @ np.linalg.solve(np.eye(size) - skew, np.eye(size) + skew)
        gain = (distance(rotations) - distance(moved)) / (2 * band**2)
        taken = rng.exponential(size=count) > -gain
        rotations[taken] = moved[taken]
    wanted = np.abs(root @ rotations)[:, -1, : len(zeros)]

    draw = {"phi": np.zeros((1, size, size)), "sigma": sigma, "mean": np.zeros(size)}
    fit = fit_at(draw, pd.DataFrame(rng.normal(size=(30, size))).add_prefix("s"))
    shocks = [{f"s{i}": 0 for i in at} | {f"s{size - 1}": 1} for at in zeros]
    found, renamed = (
        fit.impulse_responses(
            0, kind=tsv.Signs(dict(zip(names, shocks, strict=False))), draws=count
        ).values
        for names in ("abc", "zyx")
    )
    np.testing.assert_array_equal(found, renamed)
    assert stats.ks_2samp(found[:, 0, -1], wanted).pvalue.min() > 1e-3


def test_shocks_are_orthonormal_whatever_the_order_of_their_labels():
    draw, fit, _, _ = case("var")
    found = fit.impulse_responses(3, kind=TWO, draws=50)
    white = np.linalg.solve(np.linalg.cholesky(draw["sigma"]), found.values[:, 0])
    np.testing.assert_allclose(white.swapaxes(1, 2) @ white, [np.eye(2)] * 50, atol=1e-10)
    turned = {name: dict(reversed(x.items())) for name, x in reversed(TWO.shocks.items())}
    again = fit.impulse_responses(3, kind=tsv.Signs(turned), draws=50)
    assert again.sel(shock=found["shock"]).equals(found)
    only = fit.impulse_responses(3, kind=TWO, draws=50, shocks="supply", cumulative=True)
    np.testing.assert_allclose(
        only[..., 0], found.sel(shock="supply").cumsum("step"), rtol=1e-9, atol=1e-6
    )


@pytest.mark.parametrize("kind", ["long_run", POLICY, TWO])
def test_both_decompositions_follow_from_the_responses(kind):
    draw, fit, whole, _ = case("var")
    responses = fit.impulse_responses(27, kind=kind, draws=5).values / UNITS[:, None]
    count = responses.shape[-1]
    total = np.square(fit.impulse_responses(27).values / UNITS[:, None]).cumsum(1).sum(-1)
    shares = fit.variance_decomposition(28, kind=kind, draws=5)
    wanted = np.square(responses).cumsum(1) / total[..., None]
    np.testing.assert_allclose(shares[..., :count], wanted, atol=1e-10)
    np.testing.assert_allclose(shares.sum("shock"), 1)

    x = whole.to_numpy() - draw["mean"]
    errors = (x[2:] - x[1:-1] @ draw["phi"][0].T - x[:-2] @ draw["phi"][1].T) / UNITS
    shocks = errors @ np.linalg.solve(draw["sigma"] / np.outer(UNITS, UNITS), responses[:, 0])
    parts = fit.historical_decomposition(kind=kind, draws=5)
    last = np.einsum("shij,shj->sij", responses, shocks[:, ::-1])
    np.testing.assert_allclose(parts.values[:, -1, :, :count] / UNITS[:, None], last, atol=1e-9)
    np.testing.assert_allclose(parts.sum("shock")[0], whole, rtol=1e-9)


def test_restrictions_that_nothing_meets_are_refused(monkeypatch):
    monkeypatch.setattr("torchstatvar.results.posterior._signs._MAX_WORK", 1e6)
    draw = {"phi": -0.5 * np.eye(3)[None], "sigma": np.eye(3), "mean": np.zeros(3)}
    fit = fit_at(draw, table(units=[1.0]))
    with pytest.raises(ValueError, match=r"None of [\d,]+ rotations meets"):
        fit.impulse_responses(kind=tsv.Signs({"lasting": {"s0": 1}}, steps=2))
    with pytest.warns(RuntimeWarning, match=r"Only [\d,]+ of"):
        found = fit.impulse_responses(0, kind=TWO, draws=10**5)
    assert len(found) == round(found.attrs["share_kept"] * found.attrs["rotations_tried"])


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"s0": 1}, "must map the name of each shock"),
        ({"policy": {"s0": 2}}, "must be 1, -1 or 0, not 2"),
        ({"policy": {"s0": 0}}, "needs a sign"),
        ({"policy": {"rate": 1}}, "'policy' names 'rate'"),
        ({name: {"s0": 1} for name in "abcd"}, "4 shocks, but the model has only 3"),
        ({name: {"s0": 1, "s1": 0, "s2": 0} for name in "ab"}, "'b' has 2 zeros"),
    ],
)
def test_bad_signs(shocks, message):
    with pytest.raises(ValueError, match=message):
        case("var")[1].impulse_responses(kind=tsv.Signs(shocks))
