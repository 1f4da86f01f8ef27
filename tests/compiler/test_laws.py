"""Every distribution, and random models made of them, against Pyro's own density."""

import contextlib
import random

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import reparam
from pyro.nn import PyroModule, PyroSample

import torchstatvar as tsv
from tests.capture_cases import LAWS, assert_is_pyros, can_be_latent, example, roots
from torchstatvar.inference.density import UserModel, make_density

pytestmark = pytest.mark.filterwarnings("ignore:Singular sample")


def whole(law):
    return law.to_event(len(law.batch_shape))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "GaussianHMM")) for x in LAWS]
)
def test_a_law_as_latent_and_as_observed(name):
    data, latent = example(name).sample(), can_be_latent(name)

    def model():
        law = whole(LAWS[name](*roots()))
        if latent:
            pyro.sample("u", law)
        pyro.sample("y", law, obs=data)

    assert assert_is_pyros(model).program.left_to_torch <= {"index_put"}


@pytest.mark.slow
def test_supports_that_pyro_cannot_unconstrain():
    def model():
        pyro.sample("w", dist.Wishart(torch.tensor(5.0), torch.eye(2)))
        pyro.sample("x", example("Mixture"))

    run = tsv.sample(model, chains=1, draws=3000, progress=False).posterior.mean(("chain", "draw"))
    expected = scipy.stats.wishart(5, [[1, 0], [0, 1]]).mean()
    assert run["w"].values == pytest.approx(expected, abs=0.35)  # the sd is 3.2
    assert run["x"] == pytest.approx(example("Mixture").mean.item(), abs=0.12)


# Pyro cannot put these in a plate.
UNPLATED = {"SoftAsymmetricLaplace", "LKJ", "GaussianHMM"}
LINKS = [
    lambda x, u: x + u.tanh().mean(),
    lambda x, u: x * u.square().sum().sigmoid(),
    lambda x, u: x.roll(1) - u.flatten()[-1].atan(),
    lambda x, u: torch.where(x > 0, x, x * u.cos().amax()),
    lambda x, u: torch.cat([x[1:], u.flatten()[:1].sin()]),
    lambda x, u: x.softmax(0) + u.flatten().log_softmax(0)[0].exp(),
]


def random_model(rng):
    """A chain of sites, each of whose laws depends on all that came before."""
    layer = PyroModule[torch.nn.Linear](3, 3)
    layer.weight = PyroSample(dist.Normal(0.0, 0.3).expand([3, 3]).to_event(2))
    parts = []
    for i, name in enumerate(rng.sample(sorted(LAWS), rng.randint(2, 4))):
        size = 0 if name in UNPLATED else rng.choice([0, 2, 7])
        observed = not can_be_latent(name) or rng.random() < 0.4
        data = example(name).sample((size,) * bool(size)) if observed else None
        mask = torch.rand(size) < 0.7 if size and rng.random() < 0.5 else None
        scale = rng.choice([1.0, 0.4, torch.rand(size or ()) + 0.5])
        parts.append((f"site{i}", name, size, data, mask, scale, rng.choice(LINKS)))
    use_layer, use_factor = rng.random() < 0.4, rng.random() < 0.5

    def model():
        x, s = roots()
        x = layer(x) if use_layer else x
        for site, name, size, data, mask, scale, link in parts:
            law = whole(LAWS[name](x, s))
            with (
                pyro.plate(f"{site}_plate", size) if size else contextlib.nullcontext(),
                poutine.mask(mask=True if mask is None else mask),
                poutine.scale(scale=scale),
            ):
                u = pyro.sample(site, law, obs=data)
            x = pyro.deterministic(f"{site}_link", link(x, u.to(x)), event_dim=1)
        if use_factor:
            pyro.factor("penalty", -(x * s).square().sum())

    ways = [
        {},
        {"x": reparam.LocScaleReparam(centered=0.3)},
        {"x": reparam.HaarReparam()},
        {"x": reparam.DiscreteCosineReparam()},
        {"s": reparam.TransformReparam()},
    ]
    return poutine.reparam(model, config=rng.choice(ways))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(i, marks=pytest.mark.slow) for i in range(4, 100))]
)
def test_a_random_model_has_pyros_value_and_gradient(seed):
    torch.manual_seed(seed)
    single = seed % 4 == 3
    torch.set_default_dtype(torch.float32 if single else torch.float64)
    model = random_model(random.Random(seed))
    assert_is_pyros(model, tolerance=1e-3 if single else 1e-8, seed=seed)


def series_model(kind, batch=(), root="symmetric", given="sigma"):
    y = torch.randn(*batch, 20, 2)
    gappy = y.masked_fill(torch.rand(y.shape) < 0.15, torch.nan)
    laws = tsv.distributions

    def model():
        dyn_batch = batch[:1] if kind != "shared" else ()
        a = pyro.sample("a", whole(dist.Normal(0.0, 0.3).expand([*dyn_batch, 2, 2, 2])))
        cov = pyro.sample("cov", laws.InverseWishart(6, torch.eye(2)))
        loc = pyro.sample("loc", whole(dist.Normal(torch.zeros(2), 1)))
        dyn = tsv.to_var(a, root=root, **{given: cov})
        trend = loc * torch.linspace(0, 1, 20)[:, None]
        law, obs = {
            "level": (laws.VAR(dyn, 20, loc), y),
            "shared": (laws.LatentVAR(dyn, cov, 0.3, 20, loc), y),
            "trend": (laws.VAR(dyn, 20, trend), y),
            "level gaps": (laws.VAR(dyn, 20, loc), gappy),
            "gaps": (laws.VAR(dyn, 20, trend), gappy),
            "centred gaps": (laws.VAR(dyn, 20), gappy - trend),
            "latent": (laws.LatentVAR(dyn, cov, cov, 20, trend), gappy),
            "varma": (laws.VARMA(tsv.to_varma(a, a[..., :1, :, :].mT, cov), 20, loc), gappy),
            "path": (laws.VAR(dyn, 20), None),
        }[kind]
        terms = law.log_prob(pyro.sample("x", whole(law)).sin() if obs is None else obs)
        weights = 1 + torch.arange(terms.numel()).view(terms.shape)
        pyro.factor("y", (weights * terms).sum() - sum(x.sin().sum() for x in dyn))

    return model


@pytest.mark.parametrize("batch", [pytest.param((), marks=pytest.mark.slow), (3,)])
@pytest.mark.parametrize(
    "kind",
    ["level", "shared", "trend", "level gaps", "gaps", "centred gaps", "latent", "varma", "path"],
)
def test_the_kernels_as_operators(kind, batch):
    assert not assert_is_pyros(series_model(kind, batch)).program.left_to_torch


@pytest.mark.parametrize(("root", "given"), [("cholesky", "sigma"), ("symmetric", "gamma0")])
def test_every_form_of_the_map(root, given):
    assert_is_pyros(series_model("level", root=root, given=given))


def test_a_path_through_its_innovations():
    counts = torch.poisson(torch.full((15, 2), 3.0))

    @poutine.reparam(config={"x": tsv.distributions.InnovationReparam()})
    def model():
        x = pyro.sample("x", tsv.distributions.VAR(tsv.priors.Exchangeable()(2, 2), 15))
        pyro.sample("y", whole(dist.Poisson(x.exp())), obs=counts)

    assert not assert_is_pyros(model).program.left_to_torch


def test_a_discrete_site_is_summed_out():
    y = torch.randn(6)

    def model():
        locs = pyro.sample("locs", whole(dist.Normal(torch.tensor([-1.0, 1.0]), 1)))
        with pyro.plate("rows", 6):
            k = pyro.sample("k", dist.Categorical(torch.tensor([0.3, 0.7])))
            pyro.sample("y", dist.Normal(pyro.deterministic("loc", locs[k], 0), 1), obs=y)

    with pytest.warns(RuntimeWarning, match="'k' cannot be sampled by NUTS: it is summed out"):
        density = assert_is_pyros(model)
    assert density.constrain(density.start[None]).keys() == {"locs"}


def test_a_support_that_follows_another_site():
    """Pyro keeps the first support that it sees, so the expected value is worked out here."""

    def model():
        top = pyro.sample("top", dist.Exponential(1.0))
        pyro.sample("x", dist.Uniform(0.0, top))

    z = torch.tensor([0.7, -0.4])
    expected = z[0] - z[0].exp() + (z[1].sigmoid() * (-z[1]).sigmoid()).log()
    assert make_density(UserModel(model)).program(z.numpy())[0] == pytest.approx(expected.item())
