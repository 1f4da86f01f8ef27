"""A converged guide gets back the variance that ties outside its family cost it."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from experiments.large.accuracy import measure
from torchstatvar.inference.guides import widen
from torchstatvar.inference.guides._guide import Guide, Start
from torchstatvar.parts import Model, isolated

SHAPE, SIZE = (2, 6, 6), 72


class Normal(Model):
    def __init__(self, precision):
        self.law = dist.MultivariateNormal(torch.zeros(SIZE), precision_matrix=precision)

    def sample_parameters(self):
        return pyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), SHAPE))

    def log_likelihood(self, a):
        return self.law.log_prob(a.flatten())


@pytest.mark.parametrize("ties", [0.0, 0.3])
def test_the_sd_becomes_the_posteriors(ties):
    """With a unit diagonal of the precision, the best independent guide is the standard normal."""
    with isolated(0, torch.device("cpu")):
        upper = torch.randn(SIZE, SIZE).triu(1) * ties / SIZE**0.5
        model = Normal(torch.eye(SIZE) + upper + upper.mT)
        start = Start(dist.constraints.real, torch.zeros(SHAPE), torch.ones(SHAPE), "matrices")
        guide = Guide({"a": start}, "kronecker")
        before = guide.sample(generator=torch.Generator().manual_seed(1))["a"]
        (width,) = widen(model, guide, 0)
        after = guide.sample(generator=torch.Generator().manual_seed(1))["a"]
    true = model.law.variance.mean().sqrt().item()
    assert width - 1 == pytest.approx(true - 1, rel=0.3, abs=1e-12)  # the fourth order is left out
    torch.testing.assert_close(after, width * before)


@pytest.mark.slow
def test_at_twenty_series_the_sds_are_stans(shared):
    row = measure(20, "kronecker", 0)
    assert 0.9 <= row["a_sd_ratio"] <= 1.1 and 0.9 <= row["phi_sd_ratio"] <= 1.1


def test_independent_entries_are_widened_site_by_site():
    class Tied(Model):
        """Entries of unit variance given the others. Those of "a" are tied in pairs."""

        def sample_parameters(self):
            flat = dist.Normal(torch.zeros(2, 500), 1.0).to_event(2)
            return pyro.sample("free", flat), pyro.sample("a", flat)

        def log_likelihood(self, parameters):
            return 0.5 * parameters[1].prod(0).sum()

    with isolated(0, torch.device("cpu")):
        start = Start(dist.constraints.real, torch.zeros(2, 500), torch.ones(2, 500), "entries")
        guide = Guide({"free": start, "a": start}, "kronecker")
        widths = widen(Tied(), guide, 0)
        sds = [guide.sample()[name].std().item() for name in ("free", "a")]
    assert widths == pytest.approx([1, (1 + 0.5**2) ** 0.5], abs=0.01)
    assert sds == pytest.approx(widths, abs=0.07)
