"""The samplers' coordinates for small sds leave their priors half-normal."""

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from torchstatvar.inference.density import Density
from torchstatvar.parts import SeriesModel, Spec

ROWS = 30


def model_of(periods):
    y = torch.randn(ROWS, 3, dtype=torch.float64)
    y[:, 0] = y[:, 0].cumsum(0)
    y[1::2, 1] = torch.nan  # no two of its values are neighbours
    spec = Spec(tsv.priors.Adaptive(), 1, measurement_error=True, periods=periods)
    return SeriesModel(y, y[:, :0], spec)


@pytest.mark.parametrize(
    ("periods", "name"), [((), "measurement_sd"), ((3,), "measurement_sd"), ((3,), "mode_sd")]
)
def test_the_density_of_a_site_is_the_half_normals_times_the_slope(periods, name):
    model = model_of(periods)
    density = Density(model)
    for _ in range(4):  # Sigma moves too
        point = torch.tensor(density.start) + 0.5 * torch.randn(len(density.start))
        with pyro.poutine.trace() as traced, density.feed(point.requires_grad_(), scored=False):
            own = model.sample_parameters()
        sd, scale = own[name], model.parts[2].spread if periods else 0.5
        if name == "mode_sd":
            sd = sd * (1 - 0.25 ** (ROWS / own["half_life"][:, None])).sqrt()
            scale = 0.3 * scale
        site = traced.trace.nodes[f"{name}_raw"]
        (slope,) = torch.autograd.grad(sd.sum(), site["value"])
        expected = stats.halfnorm(scale=scale).logpdf(sd.detach()) + np.log(slope.numpy())
        assert site["fn"].log_prob(site["value"]).item() == pytest.approx(expected.sum())
