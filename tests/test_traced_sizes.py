"""Under ``torch.jit.trace`` a size read from a shape is a tensor, and must serve as an int."""

import pyro
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchstatvar as tsv
from tests.priors.cases import every_prior
from torchstatvar import process
from torchstatvar._checks import as_size
from torchstatvar.distributions import VAR, VARMA, LatentVAR

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
A, EYE = 0.3 * torch.eye(2)[None], torch.eye(2)
USES = {
    "VAR": lambda y: VAR(tsv.to_var(A, EYE), y.shape[0]).log_prob(y),
    "VARMA": lambda y: VARMA(tsv.to_varma(A, A, EYE), y.shape[0]).log_prob(y),
    "LatentVAR": lambda y: LatentVAR(tsv.to_var(A, EYE), EYE, 0.5, y.shape[0]).log_prob(y),
    "posterior": lambda y: LatentVAR(tsv.to_var(A, EYE), EYE, 0.5, 5).posterior(y).log_prob(y),
    "continuation": lambda y: VAR(tsv.to_var(A, EYE), 5).prefix_condition(y[:3]).log_prob(y[3:]),
    "responses": lambda y: process.impulse_responses(A, y.T @ y, y.shape[0]),
    "shares": lambda y: process.variance_decomposition(A, y.T @ y, y.shape[0]),
    "autocovariances": lambda y: process.autocovariances(A, y.T @ y, y.shape[0]),
    "forecast": lambda y: process.forecast_moments(A, EYE, y, y.shape[0])[0],
    "means": lambda y: y * tsv.priors.unimodal_limit(y.shape[1]),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_trace_gives_what_the_function_gives(use):
    traced, y = torch.jit.trace(use, torch.randn(5, 2), check_trace=False), torch.randn(5, 2)
    torch.testing.assert_close(traced(y), use(y))


@pytest.mark.parametrize("layer", [tsv.nn.StationaryVAR(2), tsv.nn.StationaryVARMA(2)])
def test_a_layer_draws_for_a_traced_duration(layer):
    layer.requires_grad_(False)
    y = torch.randn(5, 2)
    assert torch.jit.trace(lambda y: layer.rsample(y.shape[0]), y, check_trace=False)(y).shape == (
        5,
        2,
    )


@every_prior
@pytest.mark.slow
def test_a_prior_takes_traced_sizes(prior):
    def model(y):
        dyn = prior(dim=y.shape[-1], lags=y.shape[0] // 15, dtype=y.dtype)
        pyro.sample("y", VAR(dyn, y.shape[0]), obs=y)

    y = torch.randn(30, 2).double()
    point, traced, *_ = pyro.infer.mcmc.util.initialize_model(
        model, (y,), jit_compile=True, skip_jit_warnings=True
    )
    plain = pyro.infer.mcmc.util.initialize_model(model, (y,))[1]
    traced(point)
    moved = {name: x / 2 for name, x in point.items()}
    torch.testing.assert_close(traced(moved), plain(moved))


def test_a_size_read_from_a_traced_shape_is_accepted():
    def model(y):
        dyn = tsv.priors.Exchangeable()(dim=y.shape[-1], lags=1, dtype=y.dtype)
        pyro.sample("y", VAR(dyn, len(y)), obs=y)

    kernel = pyro.infer.NUTS(model, jit_compile=True, ignore_jit_warnings=True, max_tree_depth=2)
    mcmc = pyro.infer.MCMC(kernel, 2, disable_progbar=True)
    mcmc.run(torch.randn(30, 2).double())
    assert mcmc.get_samples()["a"].isfinite().all()


def test_a_symbolic_size_stays_symbolic():
    graph = make_fx(lambda y: y.new_ones(as_size("n", y.shape[0])), tracing_mode="symbolic")
    assert graph(torch.zeros(5))(torch.zeros(7)).shape == (7,)


@pytest.mark.parametrize("bad", [lambda y: y.shape[0] - 5, lambda y: y.shape[0] / 2])
def test_a_traced_size_is_still_checked(bad):
    with pytest.raises(ValueError, match="duration must be a whole number"):
        torch.jit.trace(lambda y: VAR(tsv.to_var(A, EYE), bad(y)).mean, torch.zeros(5))
