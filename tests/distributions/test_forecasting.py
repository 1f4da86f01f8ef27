import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.forecast import Forecaster, ForecastingModel, HMCForecaster
from pyro.contrib.forecast.util import PrefixConditionMessenger

import torchstatvar as tsv
from torchstatvar.distributions import VAR, LatentVAR

LAWS = {
    "VAR": VAR,
    "LatentVAR": lambda dyn, duration: LatentVAR(dyn, torch.eye(2), 1e-6, duration),
}


@pytest.fixture(params=list(LAWS))
def law(request):
    with pyro.get_param_store().scope():
        yield LAWS[request.param]


class Decay(ForecastingModel):
    """A level, and errors that are two all but noiseless AR(1)s with the coefficient ``rho``."""

    def __init__(self, law, *, squeeze=False, panel=0, sigma=1e-6):
        super().__init__()
        self.law, self.squeeze, self.panel, self.sigma = law, squeeze, panel, sigma

    def model(self, zero_data, covariates):
        if self.panel:
            with pyro.plate("panel", self.panel, dim=-2):
                return self.series(zero_data)
        return self.series(zero_data)

    def series(self, zero_data):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        rho = pyro.sample("rho", dist.Uniform(-0.9, 0.9))
        a = rho / (1 - rho**2).sqrt()
        a = a.squeeze(-1) if self.squeeze else a
        dyn = tsv.to_var(a[..., None, None, None] * torch.eye(2), self.sigma * torch.eye(2))
        self.predict(self.law(dyn, zero_data.shape[-2]), zero_data + level[..., None])


@pytest.mark.parametrize("squeeze", [False, True])
@pytest.mark.parametrize("panel", [0, 3])
def test_each_draw_is_forecast_with_its_own_parameters(law, squeeze, panel):
    model, data = Decay(law, squeeze=squeeze, panel=panel), torch.zeros((3,) * bool(panel) + (1, 2))
    with (
        pyro.poutine.trace() as tracer,
        PrefixConditionMessenger(model._prefix_condition_data),
        pyro.plate("particles", 5, dim=-3 if panel else -2),
    ):
        paths = model(data, torch.empty(4, 0))
    level, rho = (tracer.trace.nodes[name]["value"][..., None] for name in ("level", "rho"))
    assert paths.shape == (5, *data.shape[:-2], 3, 2)
    # The latent law puts part of the first row down to noise.
    start = -level if law is VAR else -level / (2 - rho**2)
    expected = level + start * rho ** torch.arange(1, 4)[:, None]
    torch.testing.assert_close(paths, expected.expand_as(paths), rtol=0, atol=0.02)


def test_the_forecaster_learns_from_data_with_gaps(law):
    truth = tsv.to_var(torch.eye(2)[None], torch.eye(2))
    data = VAR(truth, 150).sample()
    data[10:20, 0], data[-1] = torch.nan, torch.tensor([5.0, -5.0])
    options = {"num_steps": 80, "learning_rate": 0.1, "log_every": 0}
    forecaster = Forecaster(Decay(law, sigma=1.0), data, torch.empty(150, 0), **options)
    paths = forecaster(data, torch.empty(153, 0), num_samples=400)
    assert paths.shape == (400, 3, 2)
    # The coefficient is 0.707, with a standard error of 0.04.
    assert (paths[:, 0, 0] - paths[:, 0, 1]).mean() / 10 == pytest.approx(0.707, abs=0.15)


def test_particles_may_take_the_axis_of_an_unused_time_plate(law):
    class Plain(ForecastingModel):
        def model(self, zero_data, covariates):
            a = pyro.sample("a", dist.Normal(torch.zeros(1, 2, 2), 1).to_event(3))
            self.predict(law(tsv.to_var(a, torch.eye(2)), zero_data.shape[-2]), zero_data)

    with pyro.poutine.trace() as tracer, pyro.plate("particles", 5, dim=-1):
        Plain()(torch.randn(4, 2), torch.empty(4, 0))
    assert tracer.trace.nodes["residual"]["fn"].batch_shape == (5,)


def test_the_hmc_forecaster_runs(law):
    data, model = torch.randn(10, 2), Decay(law, sigma=1.0)
    options = {"num_warmup": 3, "num_samples": 4, "max_tree_depth": 2}
    paths = HMCForecaster(model, data, torch.empty(10, 0), **options)(data, torch.empty(12, 0), 6)
    assert paths.shape == (6, 2, 2) and paths.isfinite().all()


def test_a_mean_without_its_time_axis_is_refused(law):
    def shifted(dyn, duration):
        return VAR(dyn, duration, pyro.sample("loc", dist.Normal(torch.zeros(2), 1).to_event(1)))

    with pytest.raises(ValueError, match="does not fit"), pyro.plate("particles", 5, dim=-2):
        Decay(shifted)(torch.zeros(4, 2), torch.empty(4, 0))
