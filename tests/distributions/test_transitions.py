"""Dynamics that change, a drive and an initial law, against one dense Gaussian."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.integrate
import scipy.linalg
import torch
from pyro.nn import PyroModule, PyroSample
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchstatvar as tsv
from tests.capture_cases import assert_is_pyros
from tests.operations import Operations
from torchstatvar._device import deferred_checks
from torchstatvar.distributions import VAR, InnovationReparam, LatentVAR
from torchstatvar.nn import StationaryOU

GAPS = [0, 0.7, 0, 1e-6, 3, 0, 0, 1e6, 1e-3, 40]  # in half-lives, roughly


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def process(dim=2):
    found = StationaryOU(dim, half_lives=(1, 2), dtype=torch.float64)
    found.a.data = 0.7 * randn(dim, dim)
    return found


def times_of(gaps):
    return torch.tensor(gaps, dtype=torch.float64).cumsum(0)


def blocks(rows):
    return torch.cat([torch.cat(row, 1) for row in rows])


def ou_cov(drift, times):
    """From the autocovariance between each two times, with no recursion and no noise variance."""
    after = [[torch.matrix_exp(drift * abs(t - s)) for s in times] for t in times]
    return blocks([[x if j <= i else x.T for j, x in enumerate(r)] for i, r in enumerate(after)])


def path_moments(phi, sigma, mean, cov, drive):
    """Those of the whole path, which solves one linear system."""
    n, size = len(mean), len(phi) * len(mean)
    below = torch.nn.functional.pad(torch.block_diag(*phi[1:]), (0, n, n, 0))
    spread = torch.linalg.inv(torch.eye(size) - below)
    pushes = torch.cat([mean + drive[0], drive[1:].flatten()])
    return spread @ pushes, spread @ torch.block_diag(cov, *sigma[1:]) @ spread.T


def condition(mean, cov, c, r, y):
    """The log density of y, and the path's mean and variance given it."""
    seen = ~y.flatten().isnan()
    loads = torch.block_diag(*[c] * len(y))[seen]
    total = loads @ cov @ loads.T + r.repeat(len(y))[seen].diag()
    error, gain = y.flatten()[seen] - loads @ mean, torch.linalg.solve(total, loads @ cov).T
    density = -(error @ torch.linalg.solve(total, error) + torch.logdet(math.tau * total)) / 2
    return density, mean + gain @ error, cov - gain @ loads @ cov


def assert_is_dense(law, mean, cov, c, r, y, leaves, tolerance=1e-9):
    density, smoothed, spread = condition(mean, cov, c, r, y)
    steps, m, close = len(y), law.dyn.dim, {"rtol": tolerance, "atol": tolerance}
    by_row = spread.view(steps, -1, steps, c.shape[1]).diagonal(0, 0, 2).movedim(-1, 0)[:, :m, :m]
    found = [law.log_prob(y), *law.smooth(y)]
    expected = [density, smoothed.view(steps, -1)[:, :m], by_row]
    early = y.clone()
    early[4:] = torch.nan
    found.append(law.filter(y).mean[3])
    expected.append(condition(mean, cov, c, r, early)[1].view(steps, -1)[3, :m])
    assert_close(found, expected, **close)
    for one, other in zip(found, expected, strict=True):
        weights = randn(*one.shape)
        slopes = (
            torch.autograd.grad(x, leaves, weights, True, materialize_grads=True)
            for x in (one, other)
        )
        assert_close(*slopes, **close)
    return smoothed.view(steps, -1)[:, :m].detach(), spread.detach()


def assert_draws_have(draws, mean, cov):
    draws, error = draws.flatten(1), 5 * math.sqrt(2 / len(draws))
    sd = cov.diag().clamp(min=0).sqrt() + 1e-6
    assert ((draws.mean(0) - mean.flatten()).abs() < error * sd).all()
    assert ((draws.T.cov() - cov).abs() < error * sd.outer(sd)).all()


def gapped(*shape):
    return randn(*shape).masked_fill(torch.rand(shape) < 0.3, torch.nan)


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_each_step_is_the_map_at_unit_variance(root):
    a = 3 * randn(2, 5, 3, 3)
    steps = tsv.to_transitions(a, root=root)
    dyn = tsv.to_var(a[..., None, :, :], gamma0=torch.eye(3), root=root)
    assert_close(tuple(steps), (dyn.phi[..., 0, :, :], dyn.sigma))
    assert_close(steps.phi @ steps.phi.mT + steps.sigma, torch.eye(3).double().expand_as(a))
    assert VAR(steps, 5).batch_shape == (2,)
    assert tsv.to_transitions(a.float()).phi.dtype == torch.float32


def test_the_steps_in_time_are_scipys():
    ou, gaps = process(3), [0, 1e-6, 1e-3, 1, 30]
    drift = ou.drift.detach().numpy()
    noise = -drift - drift.T
    steps = ou(times_of([*gaps, 1e6, 1e300])).detach()
    for gap, phi, sigma in zip(gaps, *steps, strict=False):
        expected = scipy.integrate.quad_vec(
            lambda t: (e := scipy.linalg.expm(drift * t)) @ noise @ e.T, 0, gap, epsrel=1e-13
        )[0]
        np.testing.assert_allclose(phi, scipy.linalg.expm(drift * gap), atol=1e-14)
        np.testing.assert_allclose(sigma, expected, rtol=0, atol=1e-12 * abs(expected).max())
    assert_close(steps.phi[-2:], torch.zeros(2, 3, 3).double(), atol=1e-14, rtol=0)
    assert_close(steps.sigma[-2:], torch.eye(3).double().expand(2, 3, 3), atol=1e-14, rtol=0)
    assert_close(ou.half_lives, tsv.process.half_lives(ou(torch.arange(2)).phi[1:]))
    assert_close(StationaryOU(3, half_lives=(2, 200)).half_lives, torch.tensor([200.0, 20, 2]))


def test_whole_times_keep_their_gaps_and_real_ones_have_gradients():
    ou, times = process(), torch.tensor([[0, 1, 1, 4], [2, 3, 5, 6]])
    assert_close(ou(times + 2**60), ou(times.double()))
    assert torch.autograd.gradcheck(ou, times_of([0, 0.5, 9]).requires_grad_())
    assert_close(torch.func.vmap(ou)(times.double()), ou(times))


def test_uneven_times_with_ties_and_gaps(both_paths):
    ou, times, y = process(), times_of(GAPS), gapped(len(GAPS), 3)
    c, r = randn(3, 2).requires_grad_(), (randn(3).exp()).requires_grad_()
    law = LatentVAR(ou(times), c, r, len(times))
    cov = ou_cov(ou.drift, times)
    moments = assert_is_dense(law, 0 * cov[0], cov, c, r, y, [ou.a, c, r])
    with torch.no_grad():
        assert_draws_have(law.posterior(y).rsample((2000,)), *moments)
        assert_draws_have(VAR(ou(times), len(times)).rsample((2000,)), 0 * cov[0], cov)


def test_a_var_at_uneven_times_with_different_series_at_a_tie(both_paths):
    ou, times, y = process(), times_of([0, 0.7, 0, 1e-6, 3, 1e6, 1]), randn(7, 2)
    y[1, 0] = y[2, 1] = y[5, 0] = torch.nan
    y[3] = y[1:3].nansum(0) + 1e-3 * y[3]
    law, cov = VAR(ou(times), 7), ou_cov(ou.drift, times)
    density, *moments = condition(0 * cov[0], cov, torch.eye(2).double(), torch.zeros(2), y)
    assert_close(found := law.log_prob(y), density, rtol=1e-8, atol=0)
    assert_close(*(torch.autograd.grad(x, ou.a) for x in (found, density)))
    with torch.no_grad():
        assert_draws_have(law.impute(y, (2000,)), *moments)
        future, early = law.prefix_condition(y[:4]), torch.cat([y[:4], y[4:] * torch.nan])
        _, mean, spread = condition(0 * cov[0], cov, torch.eye(2).double(), torch.zeros(2), early)
        assert_close(future.mean.flatten(), mean[8:])
        assert_draws_have(future.rsample((2000,)), mean[8:], spread[8:, 8:])


@pytest.mark.parametrize("lags", [None, 2])
def test_a_drive_and_an_initial_law(both_paths, lags):
    n, y = 2 * (lags or 1), gapped(6, 3)
    leaves = randn(lags or 6, 2, 2), randn(3, 2), randn(3).exp(), randn(6, 2), randn(n), randn(n, n)
    a, c, r, drive, mean, half = (x.requires_grad_() for x in leaves)
    dyn = tsv.to_var(a, torch.eye(2)) if lags else tsv.to_transitions(a)
    cov = half @ half.T + torch.eye(n)
    law = LatentVAR(dyn, c, r, 6, drive=drive, initial=dist.MultivariateNormal(mean, cov))
    phi, sigma = ([x] * 6 for x in tsv.process.StateSpace.of(dyn)[:2]) if lags else dyn
    c, drive = (torch.nn.functional.pad(x, (0, n - 2)) for x in (c, drive))
    prior = path_moments(phi, sigma, mean, cov, drive)
    smoothed, spread = assert_is_dense(law, *prior, c, r, y, leaves)
    with torch.no_grad():
        newest = torch.arange(6 * n) % n < 2
        exact = dist.MultivariateNormal(smoothed.flatten(), spread[newest][:, newest])
        paths = law.posterior(y).rsample((2000,))
        assert_draws_have(paths, exact.mean, exact.covariance_matrix)
        assert_close(law.posterior(y).log_prob(paths[:2]), exact.log_prob(paths[:2].flatten(1)))
        loads = torch.block_diag(*[c] * 6)
        mean, cov = loads @ prior[0], loads @ prior[1] @ loads.T + r.repeat(6).diag()
        assert_close([law.mean.flatten(), law.variance.flatten()], [mean, cov.diag()])
        assert_draws_have(law.rsample((2000,)), mean, cov)


def test_batches_of_drives_and_starts_and_a_start_that_is_known():
    steps, c, y = tsv.to_transitions(randn(3, 1, 5, 2, 2)), randn(3, 2), randn(5, 3)
    drive, start = randn(4, 1, 2), randn(2, 1, 1, 2)
    law = LatentVAR(steps, c, 0.5, 5, drive=drive, initial=(start, torch.zeros(2, 2)))
    assert law.rsample((6,)).shape == (6, *law.mean.shape) == (6, 2, 3, 4, 5, 3)
    assert law.expand((7, 2, 3, 4)).rsample().shape == (7, 2, 3, 4, 5, 3)
    assert_close(law.smooth(y).mean[..., 0, :], (start + drive[:, 0]).expand(2, 3, 4, 2))
    one = tsv.Transitions(*(x[2, 0] for x in steps))
    alone = LatentVAR(one, c, 0.5, 5, drive=drive[3, 0], initial=(start[1, 0, 0], 0 * c[:2]))
    assert_close(law.log_prob(y)[1, 2, 3], alone.log_prob(y))
    unit = LatentVAR(one, c, 0.5, 5, initial=dist.Normal(0.0, 1.0))
    assert_close(unit.log_prob(y), LatentVAR(one, c, 0.5, 5).log_prob(y))


def test_path_draws_have_exact_gradients(both_paths):
    y, c = gapped(4, 3), randn(3, 2)

    def draw(a, drive):
        torch.manual_seed(1)
        steps = tsv.to_transitions(a)
        return LatentVAR(steps, c, 0.5, 4, drive=drive).posterior(y).rsample(), VAR(steps, 4)()

    leaves = [x.requires_grad_() for x in (randn(4, 2, 2), randn(4, 2))]
    assert torch.autograd.gradcheck(draw, leaves, fast_mode=True)


def test_innovations_undo_a_simulation_which_can_be_continued():
    steps, noise = process()(times_of([0, 1, 0, 2, 1])), randn(3, 5, 2)
    noise[:, 2] = 0
    path = tsv.process.simulate(steps, noise)
    assert_close(tsv.process.innovations(steps, path), noise)
    later = tsv.Transitions(*(x[3:] for x in steps))
    assert_close(tsv.process.simulate(later, noise[:, 3:], history=path[:, :3]), path[:, 3:])


@pytest.mark.parametrize("shapes", [[(9,), (), ()], [(2, 1, 9), (3,), (4, 1, 1)], [(1,), (3,), ()]])
def test_scan_is_the_loop(both_paths, shapes):
    given = [randn(*x, *y) for x, y in zip(shapes, [(2, 2), (9, 2), (2,)], strict=True)]
    (phi, inputs, x), rows = given, []
    for t in range(9):
        rows.append(
            x := (phi[..., t % phi.shape[-3], :, :] @ x[..., None])[..., 0] + inputs[..., t, :]
        )
    assert_close(tsv.process.scan(*given), torch.stack(rows, -2))
    assert_close(tsv.process.scan(phi, inputs), tsv.process.scan(phi, inputs, 0 * x.flatten()[:2]))
    assert not tsv.process.scan(phi[..., :1, :, :], inputs[..., :0, :]).numel()
    leaves = [x.requires_grad_() for x in given]
    assert torch.autograd.gradcheck(tsv.process.scan, leaves, fast_mode=True, check_forward_ad=True)


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def sampled_process(dim=2):
    ou = PyroModule[StationaryOU](dim)
    ou.a = PyroSample(dist.Normal(0.0, 1.0).expand([dim, dim]).to_event(2))
    return ou


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["uneven", "switching", "innovations"])
def test_a_sampler_gets_it_as_machine_code(kind, in_float64):
    ou, times, y, c = sampled_process(), times_of(GAPS), gapped(10, 2), randn(2, 2)

    @pyro.poutine.reparam(config={"x": InnovationReparam()})
    def model():
        drive = pyro.sample("drive", dist.Normal(0 * c[0], 1).to_event(1))
        if kind == "uneven":
            start = drive, drive.exp().diag()
            pyro.sample("y", LatentVAR(ou(times), c, 0.3, 10, drive=drive, initial=start), obs=y)
            return
        a = pyro.sample("regimes", dist.Normal(torch.zeros(2, 2, 2).double(), 1).to_event(3))
        law = VAR(tsv.to_transitions(a[torch.arange(10) // 3 % 2]), 10, drive)
        if kind == "switching":
            pyro.sample("y", law, obs=y)
        else:
            x = pyro.sample("x", law)
            pyro.sample("y", dist.Normal(x, 1).to_event(2), obs=y.nan_to_num())

    assert_is_pyros(model)


@pytest.mark.slow
def test_nuts_finds_the_posterior_of_a_half_life():
    times = torch.rand(60, dtype=torch.float64).mul(2).cumsum(0)
    y, ou = VAR(StationaryOU(1, half_lives=(2, 2))(times), 60).sample().double(), sampled_process(1)
    run = tsv.sample(lambda: pyro.sample("y", VAR(ou(times), 60), obs=y), chains=2, seed=0)
    grid = torch.linspace(-4, 3, 1000).double()
    phi = (-math.log(2) * grid.exp()[:, None] * times.diff()).exp()
    rows = dist.Normal(phi * y[:-1, 0], (1 - phi.square()).sqrt()).log_prob(y[1:, 0])
    weights = (rows.sum(1) - grid.square() / 2).softmax(0)
    mean, draws = weights @ grid, run.posterior["a"].values
    sd = (weights @ (grid - mean).square()).sqrt()
    assert abs(draws.mean() - mean) < 0.25 * sd and 0.8 < draws.std() / sd < 1.2


def objective(ou, a, times, y):
    start = y[0], y[0].exp().diag()
    law = LatentVAR(ou(times), a[0], 0.5, len(y), drive=y, initial=start)
    steps = tsv.to_transitions(a, root="cholesky")
    return law.log_prob(y) + VAR(steps, len(y)).log_prob(y) + tsv.process.scan(steps.phi, y).sum()


def test_a_device_is_never_waited_for_in_a_step():
    given = process(), randn(5, 2, 2).requires_grad_(), times_of(GAPS[:5]), randn(5, 2)
    with tsv.use_compiled(False), deferred_checks() as verdicts, Operations() as log:
        (found := objective(*given)).backward()
    assert not log.waits and all(verdicts)
    assert_close(found, objective(*given))
    with FakeTensorMode(allow_non_fake_inputs=True), pyro.validation_enabled(False):
        ou = StationaryOU(2, device="meta")
        objective(ou, *(torch.zeros(x.shape, device="meta") for x in given[1:])).backward()
    assert ou.a.grad.is_meta


def latent(**options):
    return LatentVAR(tsv.to_transitions(randn(4, 2, 2)), randn(3, 2), 1.0, 4, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: process()(torch.tensor([[0, 1, 2], [0, 5, 3]])), r"entry \(1, 2\) is 3, after 5"),
        (lambda: process()(torch.tensor([0, math.nan])), r"times must be finite.*\(1,\) is nan"),
        (lambda: process()(torch.tensor([0, math.inf])), r"times must be finite.*\(1,\) is inf"),
        (lambda: process()([0, 1]), "times must be a torch.Tensor"),
        (lambda: process()(torch.tensor(1.0)), r"times must have shape \(..., time\)"),
        (lambda: StationaryOU(2, half_lives=(3, 1)), "shortest, longest"),
        (lambda: tsv.to_transitions(randn(2, 2)), "a matrix for each step.*to_var"),
        (lambda: tsv.to_transitions(randn(3, 2, 2) * math.nan), "a must be finite"),
        (lambda: tsv.to_transitions(torch.ones(3, 2, 2) * 1e5), "beyond what.*use float64"),
        (lambda: VAR(tsv.to_transitions(randn(4, 2, 2)), 5), "4 transitions for 5 rows"),
        (lambda: VAR(process()(times_of([0, 1, 0])), 3).log_prob(randn(3, 2)), "row 2.*same time"),
        (
            lambda: LatentVAR(process()(torch.ones(2)), randn(1, 2), 0.0, 2).smooth(randn(2, 1)),
            "row 1.*same time",
        ),
        (lambda: latent(drive=randn(4, 3)), r"drive must have shape \(2,\)"),
        (lambda: latent(drive=randn(2) * math.nan), "drive must be finite"),
        (lambda: latent(initial=randn(2)), "initial must be a Normal"),
        (lambda: latent(initial=dist.Normal(randn(3), 1)), "the law of 2 numbers"),
        (lambda: latent(initial=(randn(2), -torch.eye(2))), "initial_cov holds a negative"),
        (lambda: tsv.process.scan(randn(3, 2, 2), randn(4, 2)), r"\(..., 4 or 1, 2, 2\)"),
        (lambda: tsv.process.scan(randn(2, 4, 2, 2), randn(3, 4, 2)), "do not broadcast"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
