"""The general state-space form: parts that change with time, a drive, and structure."""

import numpy as np
import pytest
import torch

import torchstatvar as tsv
from tests.process.dense import (
    assert_close,
    assert_gaussian,
    by_step,
    condition_model,
    randn,
    random_cov,
    random_dyn,
    with_gaps,
)
from torchstatvar.compiler import capture
from torchstatvar.process import (
    LinearGaussian,
    Moments,
    _kalman,
    _kalman_adjoint,
    kalman_filter,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
    last_state,
)

# Which of the transition, its noise and the drive change with time; None for no drive.
CHANGES = [(1, 1, 1), (1, 0, None), (0, 1, 0), (0, 0, 1)]


def changing(steps, changes, n=3, k=2):
    f, q, d = (x if x is None else steps if x else 1 for x in changes)
    variances = random_cov(q, n), random_cov(n)
    seen, drive = (randn(1, k, n), random_cov(steps, k)), d and randn(d, n)
    return LinearGaussian(0.9 * randn(f, n, n) / n**0.5, *variances, *seen, randn(n), drive)


def leaves(model):
    return [x.requires_grad_() for x in model if torch.is_tensor(x)]


def seeded_sample(model, y):
    return kalman_sample(model, y, (2,), generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("changes", CHANGES)
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_it_matches_the_dense_gaussian(both_paths, changes, steps):
    model, y = changing(steps, changes), randn(steps, 2)
    y = with_gaps(y) if steps > 2 else y
    density, *law = condition_model(model, y)
    assert_close(kalman_log_likelihood(model, y), density)
    for found, expected in zip(kalman_smoother(model, y), by_step(*law, steps), strict=True):
        assert_close(found, expected)
    assert_gaussian(kalman_sample(model, y, (3000,)), *law)
    filtered, so_far = (
        kalman_filter(model, y),
        kalman_log_likelihood(model, y, by_row=True).cumsum(0),
    )
    for t in range(steps):
        density, *law = condition_model(model, y.index_fill(0, torch.arange(t + 1, steps), np.nan))
        assert_close(so_far[t], density)
        for found, expected in zip(filtered, by_step(*law, steps), strict=True):
            assert_close(found[t], expected[t])


@pytest.mark.parametrize("changes", CHANGES)
@pytest.mark.parametrize("function", [kalman_log_likelihood, seeded_sample])
def test_gradients_match_finite_differences(both_paths, changes, function):
    model, gaps = changing(5, changes), with_gaps(torch.zeros(2, 5, 2))

    def run(y, *fields):
        return function(LinearGaussian(*fields), y + gaps)

    inputs = randn(2, 5, 2).requires_grad_(), *leaves(model)
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("function", [kalman_log_likelihood, seeded_sample])
def test_second_derivatives_match_finite_differences(function):
    model, y = changing(4, CHANGES[0]), with_gaps(randn(4, 2))
    assert torch.autograd.gradgradcheck(
        lambda *fields: function(LinearGaussian(*fields), y), leaves(model), fast_mode=True
    )


@pytest.mark.parametrize("changes", CHANGES)
def test_the_scans_chunks_change_nothing(monkeypatch, changes):
    monkeypatch.setattr(_kalman_adjoint, "_CHUNK", 1)
    model, y, results = changing(129, changes), with_gaps(randn(2, 129, 2)), []
    inputs, weights = leaves(model), randn(2)
    for compiled in (True, False):
        with tsv.use_compiled(compiled):
            total = kalman_log_likelihood(model, y)
        results.append([total, *torch.autograd.grad(total @ weights, inputs)])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)


def test_the_last_state_is_the_filters(both_paths):
    model, y = changing(6, CHANGES[0]), with_gaps(randn(6, 2))
    for rows in (y, torch.stack([y, 2 * y])):  # of which the second shares the first's variances
        mean, cov = kalman_filter(model, rows)
        torch.testing.assert_close(
            tuple(last_state(model, rows)), (mean[..., -1, :], cov[..., -1, :, :])
        )


def test_a_series_can_be_filtered_in_pieces(both_paths):
    model, y = changing(9, CHANGES[0]), with_gaps(randn(3, 9, 2))
    mean, cov = kalman_filter(model.rows(slice(4)), y[:, :4])
    later = model.rows(slice(4, None)).after(Moments(mean[:, -1], cov[:, -1]))
    for found, whole in zip(kalman_filter(later, y[:, 4:]), kalman_filter(model, y), strict=True):
        assert_close(found, whole[:, 4:])


@pytest.mark.parametrize("width", [1, 2])
def test_joined_groups_are_independent(width):
    groups = [changing(6, CHANGES[0]) for _ in range(3)]
    model = LinearGaussian(*(torch.stack(x) for x in zip(*(g[:7] for g in groups), strict=True)))
    cov = model.obs_cov if width == 2 else model.obs_cov[..., :1].square()
    model, y = model._replace(obs_cov=cov, obs_matrix=model.obs_matrix[0]), randn(3, 6, 2)
    together = kalman_log_likelihood(model.joined(), y.movedim(0, 1).flatten(1))
    assert_close(together, kalman_log_likelihood(model, y).sum())


def test_models_beside_each_other_add_their_series():
    first, second = (
        changing(5, CHANGES[0]),
        LinearGaussian.of(random_dyn(2, 2), None, randn(1, 2, 1) ** 2),
    )
    nothing = torch.full((5, 2), torch.nan)

    def series(model):
        _, mean, cov = condition_model(model, nothing)
        loads = np.kron(np.eye(5), model.obs_matrix[0])
        noise = model.obs_cov if model.obs_cov.shape[-1] > 1 else model.obs_cov * torch.eye(2)
        return loads @ mean, loads @ cov @ loads.T + torch.block_diag(
            *noise.expand(5, 2, 2)
        ).numpy()

    for found, *parts in zip(*map(series, (first.beside(second), first, second)), strict=True):
        assert_close(found, sum(parts))


def var_beside_rotations(m, lags, rotations, rows):
    """A likelihood with sparse matrices, and the inputs that it is differentiated in."""
    y = with_gaps(randn(rows, m))
    turn = torch.block_diag(
        *(torch.linalg.qr(randn(2, 2)).Q for _ in range(rotations)), torch.ones(1, 1)
    )
    inputs = (
        0.5 * randn(lags, m, m) / m**0.5,
        random_cov(m),
        randn(m),
        randn(rows, m),
        randn(m, len(turn)),
    )

    def likelihood(a, sigma, error_sd, loc, sd):
        model = LinearGaussian.of(tsv.to_var(a, sigma), obs_cov=error_sd.square()[None, :, None])
        decay, noise = sd.sigmoid()[:, None, :, None], sd.square().diag_embed()
        seen = (torch.arange(len(turn)) % 2 == 0).double()[None, None], torch.zeros(1, 1, 1)
        modes = LinearGaussian(decay * turn, noise[:, None], noise, *seen, free=turn.numpy() != 0)
        return kalman_log_likelihood(
            model.beside(modes.joined()) if rotations else model, y, loc=loc
        )

    return likelihood, [x.requires_grad_() for x in inputs]


# The sizes straddle the width of a vector and of a tile, and 200 rows are several spans.
@pytest.mark.parametrize(
    "sizes",
    [
        (1, 1, 0, 3),
        (1, 3, 2, 5),
        (2, 1, 2, 200),
        (3, 4, 0, 30),
        (8, 2, 1, 12),
        (9, 3, 1, 12),
        (18, 1, 1, 6),
    ],
)
def test_skipping_zeros_changes_no_value_and_no_gradient(sizes):
    (likelihood, inputs), results = var_beside_rotations(*sizes), []
    for compiled in (True, False):
        with tsv.use_compiled(compiled):
            total = likelihood(*inputs)
        results.append([total, *torch.autograd.grad(3 * total, inputs, materialize_grads=True)])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)


def test_a_coefficient_of_zero_has_its_gradient():
    likelihood, (a, *rest) = var_beside_rotations(3, 2, 1, 7)
    a = torch.zeros_like(a, requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: likelihood(a, *rest), a, fast_mode=True)


@pytest.mark.parametrize("rotations", [0, 2])
def test_a_graph_recovers_from_a_breakdown(rotations):
    """It keeps the kernel's working space, which the breakdown fills with NaN."""
    likelihood, inputs = var_beside_rotations(3, 2, rotations, 12)
    a, sigma, error_sd, *rest = (x.detach() for x in inputs)

    def run(error_sd):
        total = likelihood(a, sigma, error_sd.requires_grad_(), *rest)
        return {"total": total, "gradient": torch.autograd.grad(total, error_sd)[0]}

    program = capture(run, error_sd.numpy())
    assert not program.left_to_torch and program(np.full(3, np.nan)) is None
    expected = np.hstack([x.detach() for x in run(2 * error_sd).values()])
    np.testing.assert_allclose(program(2 * error_sd.numpy()), expected, rtol=1e-10)


def test_draws_and_their_gradients_can_be_captured():
    model, y = changing(6, CHANGES[0]), with_gaps(randn(6, 2))
    inputs = _kalman._Task(model, y, None).inputs

    def run(scale):
        transition = scale.requires_grad_() * model.transition
        changed = (x[None] for x in (*inputs[:2], transition, *inputs[3:]))
        (paths,) = _kalman._SOLVE(*changed, free=model.free_entries)
        return {"gradient": torch.autograd.grad(paths.square().sum(), scale)[0]}

    program = capture(run, np.ones(3))
    assert not program.left_to_torch
    assert_close(program(np.full(3, 0.5)), run(torch.full((3,), 0.5).double())["gradient"])


def test_many_states_agree_with_the_scan(monkeypatch):
    model, y = changing(3, CHANGES[1], n=130), randn(3, 2)
    inputs, results = leaves(model), []
    for tape in (2**28, 0):
        monkeypatch.setattr(_kalman, "_MAX_TAPE", tape)
        total = kalman_log_likelihood(model, y)
        results.append([total, *torch.autograd.grad(total, inputs)])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)
