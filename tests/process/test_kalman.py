import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchstatvar as tsv
from tests.process.dense import (
    NOISES,
    assert_close,
    assert_gaussian,
    by_step,
    condition_model,
    randn,
    random_dyn,
    random_model,
    with_gaps,
)
from torchstatvar._device import deferred_checks
from torchstatvar.process import (
    StateSpace,
    _kalman_adjoint,
    kalman_filter,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
)


@pytest.fixture(params=["compiled", "scan", "device"])
def engine(request):
    if request.param == "device":
        request.getfixturevalue("as_a_device")
    with tsv.use_compiled(request.param == "compiled"):
        yield


def seeded_sample(model, y):
    return kalman_sample(model, y, (2,), generator=torch.Generator().manual_seed(1))


def everything(model, y):
    moments = *kalman_filter(model, y), *kalman_smoother(model, y)
    return kalman_log_likelihood(model, y), *moments, seeded_sample(model, y)


def by_statsmodels(model, y):
    f, q, p0, c, r = (x.double().numpy() for x in model)
    r = r * np.eye(r.shape[1]) if r.shape[-1] == 1 else r
    peer = KalmanSmoother(y.shape[1], len(f), tolerance=0)
    peer.bind(y.double().numpy().copy())
    peer["transition"], peer["selection"], peer["state_cov"] = f, np.eye(len(f)), q
    peer["design"], peer["obs_cov"] = np.moveaxis(c, 0, -1), np.moveaxis(r, 0, -1)
    peer.initialize_known(np.zeros(len(f)), p0)
    out = peer.smooth()
    moments = out.filtered_state, out.filtered_state_cov, out.smoothed_state, out.smoothed_state_cov
    return out.llf_obs.sum(), *(np.moveaxis(x, -1, 0).copy() for x in moments)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("steps", [1, 2, 11])
def test_matches_the_dense_gaussian(engine, noise, steps):
    model, y = random_model(noise, steps), randn(steps, 3)
    y = with_gaps(y) if steps > 2 else y
    density, *law = condition_model(model, y)
    assert_close(kalman_log_likelihood(model, y), density)
    for found, expected in zip(kalman_smoother(model, y), by_step(*law, steps), strict=True):
        assert_close(found, expected)
    filtered = kalman_filter(model, y)
    for t in range(steps):
        _, *law = condition_model(model, y.index_fill(0, torch.arange(t + 1, steps), torch.nan))
        for found, expected in zip(filtered, by_step(*law, steps), strict=True):
            assert_close(found[t], expected[t])


@pytest.mark.parametrize(
    ("noise", "k"), [*((noise, 3) for noise in NOISES), ("diagonal", 41), ("full", 11), ("full", 1)]
)
def test_matches_statsmodels(engine, noise, k):
    model, y = random_model(noise, 200, p=3, k=k), with_gaps(randn(200, k))
    for found, expected in zip(everything(model, y), by_statsmodels(model, y), strict=False):
        assert_close(found, expected)


@pytest.mark.parametrize(
    ("noise", "k"), [*((noise, 3) for noise in NOISES), ("varying diagonal", 19), ("full", 10)]
)
def test_engines_agree_on_every_gradient(noise, k):
    model = random_model(noise, 9, k=k)
    model = model._replace(transition=model.transition * torch.tensor([1, 0.5])[:, None, None])
    y = with_gaps(randn(3, 1, 9, k))
    inputs = [x.requires_grad_() for x in (y, *model)]
    results = []
    for compiled in (True, False):
        torch.manual_seed(1)
        with tsv.use_compiled(compiled):
            outputs = everything(model, y)
        options = {"retain_graph": True, "materialize_grads": True}
        grads = [torch.autograd.grad(x, inputs, randn(*x.shape), **options) for x in outputs]
        results.append([*outputs, *(g for group in grads for g in group)])
    for found, expected in zip(*results, strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-8)


# The kernels' second derivatives go through the scan, so their cases try both.
@pytest.mark.parametrize(
    "engine", ["compiled", pytest.param("scan", marks=pytest.mark.slow)], indirect=True
)
@pytest.mark.parametrize("function", [kalman_log_likelihood, seeded_sample, kalman_smoother])
def test_two_derivatives_match_finite_differences(engine, function):
    gaps = with_gaps(torch.zeros(5, 2))

    def run(a, loads, noise, y):
        dyn = tsv.to_var(a, torch.eye(2))
        return function(StateSpace.of(dyn, loads, noise.exp()), y + gaps)

    inputs = [x.requires_grad_() for x in (randn(2, 2, 2), randn(1, 2, 2), randn(5, 2, 1))]
    inputs.append(randn(5, 2).requires_grad_())
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("noise", NOISES)
def test_draws_have_the_joint_posterior_law(engine, noise):
    model, y = random_model(noise, 6), with_gaps(randn(6, 3))
    assert_gaussian(kalman_sample(model, y, (8000,)), *condition_model(model, y)[1:])


def test_draws_across_thirty_missing_rows_have_the_smoothers_moments(engine):
    model, y = random_model("diagonal", 100, m=2, p=1), randn(100, 3)
    y[40:70] = torch.nan
    draws = kalman_sample(model, y, (4000,))
    *_, mean, cov = by_statsmodels(model, y)
    for t in range(35, 75):
        assert_gaussian(draws[:, t], mean[t], cov[t])


def test_a_singular_start_and_noise_need_no_factor(engine):
    """An MA(1) in the state (y[t], theta eps[t]), at theta = 0 and away from it."""
    for theta in (0.0, 0.7):
        impact = torch.tensor([[1.0], [theta]], dtype=torch.float64)
        shift, noise = torch.diag(impact[0], 1), impact @ impact.T
        start = noise + shift @ noise @ shift.T
        model = StateSpace(shift, noise, start, torch.eye(1, 2)[None], torch.zeros(1, 1, 1))
        y = with_gaps(randn(8, 1))
        density, *law = condition_model(model, y)
        assert_close(kalman_log_likelihood(model, y), density)
        assert_gaussian(kalman_sample(model, y, (4000,)), *law)


def test_padded_sequences_equal_separate_runs(engine):
    model = StateSpace(*(x.requires_grad_() for x in random_model("full", 1)))
    series = [randn(steps, 3) for steps in (5, 20, 50)]
    padded = torch.nn.utils.rnn.pad_sequence(series, batch_first=True, padding_value=torch.nan)
    together = kalman_log_likelihood(model, padded)
    for i, y in enumerate(series):
        alone = kalman_log_likelihood(model, y)
        assert_close(together[i], alone)
        assert_close(kalman_smoother(model, padded).mean[i, : len(y)], kalman_smoother(model, y)[0])
        grads = (torch.autograd.grad(x, model, retain_graph=True) for x in (together[i], alone))
        for found, expected in zip(*grads, strict=True):
            assert_close(found, expected)


def test_series_with_the_same_gaps_equal_separate_runs():
    model = StateSpace(*(x.requires_grad_() for x in random_model("varying full", 8)))
    y = randn(5, 8, 3) + with_gaps(torch.zeros(2, 8, 3))[[0, 0, 1, 1, 0]]
    together, weights = everything(model, y)[:5], randn(5)
    alone = [torch.stack(x) for x in zip(*(everything(model, row)[:5] for row in y), strict=True)]
    grads = [torch.autograd.grad(outputs[0] @ weights, model) for outputs in (together, alone)]
    for found, expected in zip((*together, *grads[0]), (*alone, *grads[1]), strict=True):
        assert_close(found, expected)


@pytest.mark.parametrize("gaps", ["none", "shared", "own"])
@pytest.mark.parametrize(("noise", "k"), [("full", 3), ("zero", 3), ("varying diagonal", 35)])
def test_the_scans_short_cuts_change_nothing(monkeypatch, noise, k, gaps):
    """A settled variance, variances shared by a batch, and chunks; against one tape."""
    monkeypatch.setattr(_kalman_adjoint, "_CHUNK", 1)
    model, y, weights = random_model(noise, 200, k=k), randn(3, 200, k), randn(3)
    y = {"none": y, "shared": y + with_gaps(0 * y[0]), "own": with_gaps(y)}[gaps]
    inputs = [x.requires_grad_() for x in (y, *model)]
    with tsv.use_compiled(False):
        totals = (
            kalman_log_likelihood(model, y),
            kalman_log_likelihood(model, y, by_row=True).sum(-1),
        )
    found, expected = ((x, *torch.autograd.grad(x @ weights, inputs)) for x in totals)
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("decades", [0, 6])
def test_a_devices_scan_has_the_kernels_gradient(as_a_device, noise, decades):
    """With and without a tape, where the curvatures are singular and the states' units differ."""
    (f, q, p0, c, r), y = random_model(noise, 70), with_gaps(randn(70, 3))
    y[20:40], units = torch.nan, torch.logspace(0, decades, len(f)).double()[:, None]
    inputs = [x.requires_grad_() for x in (f, q, p0, c, r)]
    model = StateSpace(units * f / units.T, *(units * x * units.T for x in (q, p0)), c / units.T, r)
    with tsv.use_compiled(True):
        right = kalman_log_likelihood(model, y)
    with deferred_checks():
        totals = [kalman_log_likelihood(model, y, by_row=taped).sum() for taped in (False, True)]
    right, *found = ((x, *torch.autograd.grad(x, inputs, None, True)) for x in (right, *totals))
    torch.testing.assert_close(found, [right, right], rtol=1e-8, atol=1e-8)


def test_a_variance_is_settled_only_once_the_start_is_forgotten():
    def settled(model):
        seen = torch.ones(2000, 3, 1, dtype=torch.bool)
        return _kalman_adjoint._settled(seen, *(x[None] for x in model[:3]), *model[3:])

    assert settled(random_model("full", 1)).closed.shape[0] <= 128
    # Unseen and stationary, this state's variance never moves; but it remembers its start.
    dyn = tsv.to_var(torch.full((1, 1, 1), 50.0).double(), torch.eye(1))
    assert settled(StateSpace.of(dyn, 0 * randn(1, 3, 1), 1 + 0 * randn(1, 3, 1))) is None


def test_the_gradient_at_zero_noise_is_the_one_sided_slope(engine):
    model, y = random_model("zero", 8), with_gaps(randn(8, 3))
    noise = model.obs_cov.requires_grad_()
    (slope,) = torch.autograd.grad(kalman_log_likelihood(model, y), noise)
    step = condition_model(model._replace(obs_cov=noise + 1e-7), y)[0]
    assert slope.sum() == pytest.approx((step - condition_model(model, y)[0]) / 1e-7, rel=1e-4)


def test_nothing_observed_gives_the_prior(engine):
    dyn, y = random_dyn(2, 3), torch.full((4, 2), torch.nan)
    assert kalman_log_likelihood(StateSpace.of(dyn), y) == 0
    assert_close(kalman_smoother(StateSpace.of(dyn), y).cov[2, :2, :2], dyn.gamma0)


@pytest.mark.parametrize("k", [4, 9, 40])
@pytest.mark.parametrize("function", [kalman_log_likelihood, kalman_filter, kalman_sample])
def test_more_noiseless_series_than_states_is_an_error(engine, function, k):
    for _ in range(10):
        model = StateSpace.of(random_dyn(3, 1), randn(1, k, 3))
        with pytest.raises(tsv.DomainError, match="singular"):
            function(model, randn(1, k))


def test_bad_values_are_named(engine):
    model, y = random_model("full", 4), randn(4, 3)
    with pytest.raises(tsv.DomainError, match=r"y must be finite, or NaN .* \(1, 0\) is inf"):
        kalman_log_likelihood(model, y.index_fill(0, torch.tensor(1), torch.inf))
    with pytest.raises(tsv.DomainError, match="loc must be finite"):
        kalman_log_likelihood(model, y, loc=torch.tensor([0, torch.nan, 0]))
    with pytest.raises(tsv.DomainError, match="obs_matrix must be finite"):
        kalman_smoother(model._replace(obs_matrix=model.obs_matrix * torch.nan), y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obs_matrix": torch.ones(3, 6)}, r"obs_matrix must have shape \(..., 4 or 1, 3, 6\)"),
        ({"obs_cov": torch.ones(2, 3, 1)}, r"obs_cov must have shape \(..., 4 or 1, 3, 3 or 1\)"),
        ({"noise_cov": torch.ones(5, 6, 6)}, "do not broadcast"),
        ({"initial_cov": torch.ones(6, 6, device="meta")}, "initial_cov is on meta"),
    ],
)
def test_bad_shapes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        kalman_log_likelihood(random_model("full", 4)._replace(**change), randn(2, 4, 3))


def test_vmap_over_series_with_different_gaps():
    model, y = random_model("full", 7), with_gaps(randn(4, 7, 3))
    found = torch.func.vmap(lambda row: kalman_log_likelihood(model, row))(y)
    assert_close(found, kalman_log_likelihood(model, y))


@pytest.mark.parametrize("fake", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("width", [1, 3])
def test_runs_without_reading_values(fake, width):
    mode = torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True)
    with mode if fake else torch.device("cpu"):
        shapes = (2, 2, 2), (2, 2), (1, 3, 2), (1, 3, width), (4, 3)
        a, sigma, c, r, y = (torch.empty(s, device="meta", requires_grad=True) for s in shapes)
        model = StateSpace.of(tsv.to_var(a, sigma), c, r)
        outputs = kalman_log_likelihood(model, y), *kalman_smoother(model, y)
        sum(x.sum() for x in (*outputs, kalman_sample(model, y))).backward()
    assert a.grad.shape == a.shape and r.grad.device.type == "meta"
