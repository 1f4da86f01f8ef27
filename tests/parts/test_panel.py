"""The panel's density against an independent one."""

import numpy as np
import pyro
import pytest
import scipy.linalg
import scipy.optimize
import torch
from scipy import stats
from torch.autograd.functional import hessian, jacobian
from torch.distributions import MultivariateNormal, constraints

import torchstatvar as tsv
from tests.panel_cases import dense_log_density, simulate
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.inference.guides._guide import Guide, Start
from torchstatvar.parts import SeriesModel, Spec, isolated
from torchstatvar.parts.panel._coordinates import Coordinates
from torchstatvar.parts.panel._each import sample_each
from torchstatvar.parts.panel._evidence import MemberEstimates

CPU = torch.device("cpu")
LENGTHS = (30, 1, 2, 7, 25, 5, 4, 9)


def ragged(dim, lags, regressors=1, prior=None, **options):
    """Long, shorter than p, with gaps, with empty ends, and wholly empty."""
    y, x = torch.randn(sum(LENGTHS), dim), torch.randn(sum(LENGTHS), regressors)
    members = y.split(LENGTHS)
    members[3][0] = members[4][3:6] = members[4][10, 0] = members[5][2, -1] = torch.nan
    members[6][:] = members[7][-2:] = torch.nan
    return SeriesModel(y, x, Spec(prior or tsv.priors.Adaptive(), lags, members=LENGTHS, **options))


@pytest.mark.parametrize(
    ("dim", "lags", "regressors", "mean"), [(3, 2, 1, True), (1, 3, 0, False), (2, 1, 2, False)]
)
def test_the_likelihood_is_that_of_a_dense_gaussian(dim, lags, regressors, mean, both_paths):
    with isolated(0, CPU):
        model = ragged(dim, lags, regressors, mean=mean)
        parameters = pyro.poutine.condition(model.sample_parameters, near_start(model))()
        own, found = parameters, model.log_likelihood(parameters)
        phi = tsv.to_var(own["member_a"], own["member_sigma"]).phi
    members = zip(
        model.members.ys,
        model.members.xs,
        own["member_coef"],
        phi,
        own["member_sigma"],
        strict=True,
    )
    expected = sum(
        dense_log_density(*(v.numpy() for v in (y, x @ b, f, s))) for y, x, b, f, s in members
    )
    assert found.item() == pytest.approx(expected, rel=1e-10)


def near_start(model):
    start = model.start()
    return start | {"members_raw": torch.randn_like(start["members_raw"])}


def test_members_are_normal_about_the_centre_whatever_their_rows():
    """The coordinates depend on the rows. With their Jacobian, the prior is the documented one."""
    with isolated(0, CPU):
        model = ragged(2, 1)
        values = near_start(model)

        def members(raw):
            run = pyro.poutine.condition(model.sample_parameters, values | {"members_raw": raw})
            trace = pyro.poutine.trace(run).get_trace()
            own = trace.nodes["_RETURN"]["value"]
            values.update({k: x["value"] for k, x in trace.iter_stochastic_nodes()})
            return trace, own["dyn"], own["coef"], own

        def flat(a, coef, sigma, like):
            """Z's entry is found from the correlation, by a search."""
            sd = np.sqrt(np.diag(sigma))
            z = scipy.optimize.brentq(
                lambda z: correlation(z, like) - sigma[0, 1] / sd.prod(), -3, 3, xtol=1e-14
            )
            return np.r_[a.ravel(), coef.ravel(), np.log(sd), z]

        def correlation(z, diagonal):
            w, u = np.linalg.eigh([[diagonal, z], [z, diagonal]])
            c = u * np.exp(2 * np.arcsinh(w)) @ u.T
            return c[0, 1] / c[0, 0]

        raw = values["members_raw"]
        trace, dyn, coef, own = members(raw)
        moved = [members(raw + step)[-1] for step in torch.eye(raw.shape[1])]
        trace.compute_log_prob()
        site = sum(trace.nodes[x]["log_prob_sum"].item() for x in ("members_raw", "members_prior"))
        a, sigma = tsv.from_var(dyn.phi, dyn.sigma).numpy(), dyn.sigma.numpy()
    root = scipy.linalg.sqrtm(sigma / np.sqrt(np.outer(*[np.diag(sigma)] * 2)))
    diagonal = (root - np.linalg.inv(root))[0, 0] / 2
    here, *there = (
        np.array([
            flat(*(x[f"member_{k}"][i].numpy() for k in ("a", "coef", "sigma")), diagonal)
            for i in range(len(LENGTHS))
        ])
        for x in (own, *moved)
    )  # fmt: skip
    names = ("spread", "coef_spread", "noise_spread", "correlation_spread")
    spread = np.concatenate([own[name].numpy().ravel() for name in names])
    expected = stats.norm.logpdf(here, flat(a, coef.numpy(), sigma, diagonal), spread).sum()
    stretch = np.linalg.slogdet((there - here).transpose(1, 0, 2))[1].sum()
    assert site == pytest.approx(expected + stretch, abs=1e-6)


@pytest.mark.parametrize("spread", [0.02, 0.2])
def test_under_a_normal_likelihood_the_coordinates_are_near_standard_normal(spread):
    """To first order in the ties, which leaves a fifth of what entry by entry scaling does."""
    with isolated(0, CPU):
        design, peak = torch.randn(4, 200, 5), 0.2 * torch.randn(4, 5)
        information, centre, spread = design.mT @ design, torch.zeros(5), torch.full((5,), spread)

        def slope(x):
            return (information @ (peak - x)[..., None])[..., 0]

        rough = object.__new__(MemberEstimates)
        rough.estimate, rough.precision, rough.slope = peak, information.diagonal(0, 1, 2), slope

        def misfit(frame):
            def log_posterior(raw):
                x, log_prior = frame.deviations(centre, spread, raw)
                return log_prior + ((x - peak) * slope(x)).sum() / 2 + raw.square().sum() / 2

            at = torch.zeros(4, 5)
            return torch.stack([f(log_posterior, at).norm() for f in (jacobian, hessian)])

        plain = Coordinates(rough.precision * peak, rough.precision)
        assert (misfit(Coordinates.near(rough, centre, spread)) < misfit(plain) / 5).all()


@pytest.mark.parametrize("name", ["Exchangeable", "Horseshoe", "UnknownOrder", "own"])
def test_any_stationary_prior_serves(name):
    def own(dim, lags):
        a = pyro.sample(
            "mine", pyro.distributions.Normal(torch.zeros(lags, dim, dim), 0.3).to_event(3)
        )
        return tsv.to_var(a, gamma0=torch.eye(dim))

    with isolated(0, CPU):
        density = Density(ragged(2, 2, prior=own if name == "own" else getattr(tsv.priors, name)()))
        z, step = (
            density.start + 0.1,
            1e-6 * np.random.default_rng(0).normal(size=len(density.start)),
        )
        change = (density(z + step)[0] - density(z - step)[0]) / 2
        assert change == pytest.approx(density(z)[1] @ step, rel=1e-5)


@pytest.mark.slow
def test_the_density_compiles():
    with isolated(0, CPU):
        assert isinstance(make_density(ragged(2, 2)), CapturedDensity)


def test_chains_in_step_draw_from_each_posterior():
    shape = torch.linspace(1, 5, 2000, dtype=torch.float64)[:, None]  # of skewed log-gamma laws
    z, mixed = sample_each(
        lambda z: (shape * z - z.exp()).sum(-1), 0 * shape, torch.Generator().manual_seed(0)
    )
    assert mixed
    assert stats.kstest(stats.gamma.cdf(z.exp(), shape).ravel(), "uniform").pvalue > 1e-3


def test_chains_that_cannot_mix_say_so():
    start = torch.randn(200, 2, dtype=torch.float64)
    ridge = lambda z: -1e8 * (z[:, 0] - z[:, 1]).square() - z.square().sum(-1)  # noqa: E731
    assert not sample_each(ridge, start[:, [0, 0]], torch.Generator().manual_seed(0))[1]


def test_the_guide_of_the_members_states_its_own_density():
    ones = torch.ones(3, 4, dtype=torch.float64)
    guide = Guide({"z": Start(constraints.real, ones, ones / 2, "members")}, "kronecker")
    for x in guide.parameters():
        x.data.normal_()
    (factor,), (values, found) = guide.factors, guide.rsample_with_log_prob()
    loc, scale = (x.detach().view(3, 4) for x in factor.current())
    below = factor.triangle_rate(4) * factor.column_factor.detach().tril(-1)
    lower = scale[..., None] * (torch.eye(4) + below)
    expected = MultivariateNormal(loc, scale_tril=lower).log_prob(values["z"]).sum()
    torch.testing.assert_close(found, expected)
    slopes = (torch.autograd.grad(x, factor.shift, retain_graph=True) for x in (found, expected))
    torch.testing.assert_close(*slopes)


@pytest.mark.slow
def test_the_spread_is_recovered():
    tables, a = simulate([80] * 60)
    spread = tsv.fit(tables, 1, method="svi", draws=200, progress=False).summary("spread")
    assert (abs(spread["mean"] - a.std(0).flatten().numpy()) < 3 * spread["sd"]).all()
    assert (spread["sd"] < 0.04).all()
