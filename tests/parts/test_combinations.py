"""Any parts combine, unless the mathematics forbids it."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from tests.parts import dense
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.parts import isolated

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore::torchstatvar.data.DataWarning"
)
PARTS = {
    "t": {"noise": "student_t"},
    "volatility": {"noise": "stochastic_volatility"},
    "factors": {"factors": 2},
    "periods": {"periods": 4},
    "error": {"measurement_error": True},
    "varma": {"ma_lags": 1},
    "panel": {},
    "poisson": {"observations": "poisson"},
    "overdispersed": {"observations": "negative_binomial"},
}
COMBINATIONS = [
    *("factors+t", "factors+volatility", "factors+periods", "volatility+periods", "t+error"),
    *("varma+periods", "panel+t", "panel+error", "panel+periods", "panel+factors"),
    "panel+factors+periods+varma+volatility",
]
OF_COUNTS = ["poisson", "overdispersed+factors+t", "poisson+panel+periods+volatility"]
QUICK = {
    "svi": {"max_steps": 2, "draws": 4},
    "nuts": {"chains": 1, "draws": 4, "warmup": 4, "max_tree_depth": 2},
}
TABLE, SEEDS = dense.table(20), 78


def arguments(name):
    return {key: x for part in name.split("+") for key, x in PARTS[part].items()}


def member_of(draw, spec, at):
    """A member's arrays. Its moving average is the population's, under its own Sigma."""
    own = {
        name.removeprefix("member_"): x[at]
        for name, x in draw.items()
        if name.startswith("member_")
    }
    if spec.ma_lags:
        a, ma_a = torch.tensor(own["a"]), torch.tensor(draw["ma_a"])
        dyn = tsv.to_varma(
            a, ma_a, torch.eye(len(a[0])) if spec.factors else torch.tensor(own["sigma"])
        )
        root = linalg.sqrtm(dyn.gamma0.numpy()) if spec.factors else np.eye(dense.DIM)
        own["theta"] = np.linalg.solve(root, dyn.theta.numpy() @ root)
    return draw | own


def log_density(draw, spec, x):
    """Of zero-mean rows, and of the logs of any scales that are sampled."""
    logs = draw.get("h", draw.get("log_scale"))
    total = 0 if logs is None else dense.law_of_log_scales(draw, len(logs))[0](logs)
    scales = None if logs is None else np.exp(logs[: len(x)])
    if spec.is_hidden or spec.is_gaussian:
        return total + dense.gaussian_log_density(x, dense.variance(draw, len(x), scales))
    for t, (error, cov) in enumerate(dense.one_step_errors(draw, x)):
        if scales is None:
            total += stats.multivariate_t(shape=cov * (1 - 2 / draw["df"]), df=draw["df"]).logpdf(
                error
            )
        else:
            total += stats.multivariate_normal(
                cov=linalg.sqrtm(cov) * scales[t] @ linalg.sqrtm(cov)
            ).logpdf(error)
    return total


def parts_at(seed, rng):
    """The later seeds add inputs, counts or both."""
    if seed < 48:
        return dense.random_parts(rng)
    observations = ("gaussian", "poisson", "negative_binomial")[seed % 3]
    inputs = dense.INPUTS if seed % 3 == 0 or seed % 4 == 0 else None
    return dense.random_parts(rng, observations=observations, inputs=inputs)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_density_of_any_combination_is_that_of_the_manual(seed):
    """The arrays are those of a posterior, so factors have been rotated and must fit as well."""
    rng = np.random.default_rng(seed)
    with isolated(0, dense.CPU):
        model = dense.model_of(parts_at(seed, rng), rng)
        spec, density = model.spec, Density(model)
        point = density.start + 0.2 * rng.normal(size=len(density.start))
        draw = {name: x[0] for name, x in dense.draws_of(model, point[None]).items()}
        with density.feed(torch.tensor(point), scored=False):
            values = model.sample_parameters()
        found, y = model.log_likelihood(values).item(), model.y.numpy().copy()
        for path in {
            "h",
            "log_scale",
            "log_rate",
        } & values.keys():  # whose coordinates have a Jacobian
            own = values | values.get("members", {})
            place = lambda raw: model.likelihood.place(own | {f"{path}_raw": raw})[path].flatten()  # noqa: B023, E731
            found -= (
                torch.autograd.functional.jacobian(place, values[f"{path}_raw"], vectorize=True)
                .flatten(1)
                .logdet()
                .item()
            )
    if "gaps_raw" in values:
        y[np.isnan(y)] = values["gaps_raw"]
    times, expected = np.array(spec.clock or range(dense.ROWS)), 0
    for at, rows in enumerate(
        np.split(np.arange(dense.ROWS), np.cumsum(spec.members, dtype=int)[:-1])
    ):
        own = member_of(draw, spec, at) if spec.members else draw
        x, exog, when = y[rows], model.exog.numpy()[rows], times[rows]
        if spec.counts:  # a short member's rates run on, with no regressors and so no mean
            x, counts = own["log_rate"], model.readings.numpy()[rows]
            expected += np.nansum(dense.count_law(own, x[: len(rows)]).logpmf(counts))
            exog = np.pad(exog, [(0, len(x) - len(rows)), (0, 0)])
            mean = dense.location(own, exog, np.resize(when, len(x)))
            static = {k: v for k, v in own.items() if k != "input_start"}
            mean[len(rows) :] -= dense.location(static, exog, np.resize(when, len(x)))[len(rows) :]
            mean[len(rows) :] += spec.scaling.centre
            expected += log_density(own, spec, x - mean)
        else:
            expected += log_density(own, spec, x - dense.location(own, exog, when))
    assert found == pytest.approx(expected, rel=1e-7)


def test_those_draws_meet_every_pair_of_parts():
    drawn = [dense.random_parts(np.random.default_rng(seed)) for seed in range(48)]
    names = ["ma_lags", "factors", "measurement_error", "periods", "members"]
    has = np.array(
        [
            [
                *(bool(x[name]) for name in names),
                *(x["noise"] == noise for noise in dense.NOISES[1:]),
            ]
            for x in drawn
        ]
    )
    assert (has.T @ has == 0).sum() == 2  # the two laws of the noise
    later = [parts_at(seed, np.random.default_rng(seed)) for seed in range(48, SEEDS)]
    for group in (
        [x for x in later if x["inputs"]],
        [x for x in later if x["observations"] != "gaussian"],
    ):
        assert all(any(x[name] for x in group) for name in names)
        assert {x["noise"] for x in group} == set(dense.NOISES)


@pytest.mark.parametrize(
    "name",
    [
        "factors+t",
        "panel+periods",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in COMBINATIONS + OF_COUNTS
            if x not in ("factors+t", "panel+periods")
        ),
    ],
)
def test_the_density_is_compiled_with_its_gradient(name):
    parts, rng = (
        arguments(name) | {"lags": 1, "periods": (4,) * ("periods" in name)},
        np.random.default_rng(0),
    )
    with isolated(0, dense.CPU):
        model = dense.model_of(parts | {"members": (8, 1, 3) * ("panel" in name)}, rng)
        compiled, plain = make_density(model), Density(model)
        point, step = plain.start + 0.1, 1e-6 * rng.normal(size=len(plain.start))
        value, gradient = compiled(point)
        assert isinstance(compiled, CapturedDensity)
        assert value == pytest.approx(plain(point)[0], rel=1e-9)
        assert gradient @ step == pytest.approx(
            (plain(point + step)[0] - plain(point - step)[0]) / 2, rel=1e-5
        )


@pytest.mark.parametrize("method", ["svi", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", COMBINATIONS + [pytest.param(x, marks=pytest.mark.slow) for x in OF_COUNTS]
)
def test_a_combination_is_fitted_and_answers_alike_after_saving(name, method, tmp_path):
    table, other = (
        x.mul([1, 1, 10]).abs().round() if name in OF_COUNTS else x
        for x in (TABLE, dense.table(9, 1, start=3))
    )
    train, test = table[:16], table[16:]
    data = {"x": train, "y": other} if "panel" in name else train
    result = tsv.fit(data, 1, method=method, progress=False, **QUICK[method], **arguments(name))
    result.save(tmp_path / "fit.nc")
    fits = [
        x.member("x") if "panel" in name else x for x in (result, tsv.load(tmp_path / "fit.nc"))
    ]

    def answers(fit):
        yield fit.forecast(2, new=test[:2], given={"a": [np.nan, 5.0]}).samples
        yield fit.score(test, (1, 2))["value"]
        yield from (fit.impute(), fit.impulse_responses(2), fit.variance_decomposition(2))

    for ours, theirs in zip(*map(answers, fits), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_array_equal(ours, theirs)
    total = fits[0].historical_decomposition().sum("shock")[0]
    if name in OF_COUNTS:
        np.testing.assert_allclose(total, fits[0].posterior["log_rate"][0, 0])
    else:
        np.testing.assert_allclose(total.where(train.notna().values), train)
    assert "Not shown" not in repr(result)
    if "panel" in name:
        new = result.new_member(table[:2], draws=2) if method == "nuts" else result.new_member()
        assert np.isfinite(new.forecast(2).samples).all()


def test_members_share_their_seasons_by_date():
    rng, season = np.random.default_rng(0), np.array([6.0, 0, -6, 0])

    def member(start, rows):
        index = dense.table(max(rows, 8), start=start).index[:rows]
        return dense.pd.DataFrame({"y": season[index.quarter - 1] + rng.normal(size=rows)}, index)

    options = {"periods": 4, "method": "svi", "max_steps": 30, "draws": 40, "progress": False}
    panel = tsv.fit({start: member(start, 14) for start in (1, 2, 4, 7)}, 1, **options)
    for fit in (panel.member(2), panel.member(7), panel.new_member(member(5, 1))):
        mean = fit.forecast(4).mean["y"]
        np.testing.assert_allclose(mean, season[mean.index.quarter - 1], atol=2)
    with pytest.raises(ValueError, match="index of the same kind"):
        panel.new_member(np.zeros((3, 1)))


MINNESOTA = {"prior": tsv.priors.Minnesota()}


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        *((name, MINNESOTA, "exact sampler of its own") for name in PARTS),
        *((f"periods+{name}", {"lags": 0}, "there is none") for name in ("t", "factors")),
        ("varma", {"lags": 0, "inputs": np.arange(20.0)}, "pass them as exog"),
        ("panel+varma", {"lags": 0}, "the population's A"),
        ("factors", {"method": "svi", "root": "cholesky"}, "symmetric root"),
        *(
            (x, {"method": "mle"}, "integrated out")
            for x in ("panel", "volatility", "t+error", "t", "poisson")
        ),
    ],
)
def test_what_the_mathematics_forbids_is_refused_with_the_reason(name, options, reason):
    data = {"x": TABLE, "y": TABLE} if "panel" in name else TABLE
    with pytest.raises(ValueError, match=f"cannot be (combined with|fitted by).*{reason}"):
        tsv.fit(data, **{"lags": 1} | arguments(name) | options)
