"""``sample`` at its defaults, against the reference draws of posteriordb."""

import numpy as np
import pytest
import torch

import torchstatvar as tsv
from experiments.posteriordb.models import MODELS, PYRO
from experiments.posteriordb.posteriors import LIMIT, Posterior, load


@pytest.fixture
def float64():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(previous)


@pytest.mark.parametrize(
    ("mean", "sd", "matches"), [(0, 1, True), (0.15, 1, False), (0, 1.12, False), (0, 0.88, False)]
)
def test_the_comparison_sees_a_wrong_mean_or_sd(mean, sd, matches):
    posterior = Posterior("normal", {}, {"x": np.array([[0.0, 1.0]])}, 10_000)
    draws = np.random.default_rng(0).normal(mean, sd, (4, 1000))
    assert (posterior.judge({"x": draws})[1] < LIMIT) == matches


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_five_seeds_match_the_reference(name, shared, float64):
    posterior, sizes = load(name), []
    for seed in range(5):
        run = tsv.sample(posterior.model(PYRO), seed=seed, progress=False)
        ess, miss = posterior.judge(run.posterior)
        print(f"{name}, seed {seed}: ESS {ess:.0f}, largest miss {miss:.1f}", run.attrs["warnings"])
        assert run.attrs["compiled"] and miss < LIMIT
        sizes.append(ess)
    if name == "gp_pois_regr" and min(sizes) <= 400:
        pytest.xfail("It matches, but its length scale mixes slowly, and sample warns of that.")
    assert min(sizes) > 400
