"""Why there are two state forms, and a filter besides: ``python experiments/state_forms.py``.

Each line gives the CPU time of the code in use, and that of doing its job with the other form or
filter, as a multiple. Both must give the same answer.
"""

import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.maps import side_by_side, solve_lyapunov, state_form
from torchstatvar.maps._companion import stationary_variance
from torchstatvar.parts.laws._filter import Belief, certain, run_filter
from torchstatvar.process import Recursion, StateSpace, kalman_log_likelihood, state_space

ROWS, STEPS, DRAWS, MISSING = 150, 20, 50, 0.03
Job = Callable[[], Tensor]


def seconds(job: Job) -> float:
    """The least of three timings, each of enough calls to fill a twentieth of a second."""
    timings = []
    for _ in range(3):
        began, calls = time.process_time(), 0
        while (spent := time.process_time() - began) < 0.05:
            job()
            calls += 1
        timings.append(spent / calls)
    return min(timings)


def compare(label: str, used: Job, other: Job) -> None:
    torch.testing.assert_close(used(), other(), rtol=1e-6, atol=1e-6)
    ours = seconds(used)
    print(f"| {label} | {1e3 * ours:.3g} ms | {seconds(other) / ours:.2f} |", flush=True)


def parameters(m: int, p: int, q: int, draws: int) -> tuple[Tensor, Tensor, Tensor | None]:
    a, ma_a = (0.3 * torch.randn(draws, n, m, m) / m**0.5 for n in (p, q))
    dyn = tsv.to_varma(a, ma_a, torch.eye(m)) if q else tsv.to_var(a, torch.eye(m))
    return dyn.phi, dyn.sigma, getattr(dyn, "theta", None)


def observed(model: Recursion, start: Tensor) -> StateSpace:
    seen = model.eye(model.dim, model.size)[None]
    return StateSpace(*model.matrices(), start, seen, seen.new_zeros(1, model.dim, 1))


def likelihood(m: int, p: int, q: int) -> tuple[Job, Job]:
    """The gradient of a VARMA's likelihood: in Harvey's form, and in the recursion's."""
    (phi, sigma, theta), y = parameters(m, p, q, 1), torch.randn(ROWS, m)
    phi.requires_grad_()

    def gradient(model: StateSpace) -> Tensor:
        return torch.autograd.grad(kalman_log_likelihood(model, y).sum(), phi)[0]

    def by_recursion() -> Tensor:
        row = torch.cat([side_by_side(phi), side_by_side(theta)], -1)
        model = Recursion(row, torch.linalg.cholesky(sigma), m * p)  # unchecked, as the other is
        return gradient(observed(model, stationary_variance(*model.matrices())))

    return lambda: gradient(state_space(phi, theta, sigma)), by_recursion


def responses(m: int, p: int, q: int) -> tuple[Job, Job]:
    """Moving-average weights: by the recursion, and by the transition matrix of Harvey's form."""
    phi, sigma, theta = parameters(m, p, q, DRAWS)
    model, transition = Recursion.of(phi, sigma, theta), state_form(phi, theta, sigma)[0]
    first = torch.cat([torch.eye(m).expand(DRAWS, m, m), theta.flatten(1, 2)], 1)
    first = torch.nn.functional.pad(first, (0, 0, 0, transition.shape[-1] - first.shape[1]))

    def by_transition() -> Tensor:
        states = itertools.accumulate(range(STEPS - 1), lambda x, _: transition @ x, initial=first)
        return torch.stack([x[:, :m] for x in states], 1)

    return lambda: model.weights(STEPS), by_transition


def filters(m: int, p: int, q: int) -> tuple[Job, Job]:
    """The last state of many draws, with gaps: by the filter of uncertain entries, and in full."""
    phi, sigma, theta = parameters(m, p, q, DRAWS)
    model, y = Recursion.of(phi, sigma, theta), torch.randn(ROWS, m)
    y[torch.rand(ROWS, m) < MISSING] = torch.nan
    belief = certain(torch.zeros(DRAWS, model.size))
    start = model.matrices()[1]
    if q:
        start = solve_lyapunov(*model.matrices())
        belief = Belief(belief.mean, torch.arange(model.size), start)

    def by_entries() -> Tensor:
        for step in run_filter(itertools.repeat((model, sigma)), belief, y.expand(DRAWS, -1, -1)):
            mean = step.belief.mean
        return mean

    return by_entries, lambda: tsv.process.kalman_filter(observed(model, start), y).mean[:, -1]


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    sizes = [(3, 2, 2), (10, 2, 2), (20, 4, 1)]
    for job in (likelihood, responses, filters):
        for size in ([(3, 4, 0), (10, 4, 0), (20, 4, 0)] if job is filters else []) + sizes:
            compare(f"{job.__name__} | m, p, q = {size}", *job(*size))
