"""What cannot be captured is said, and never gives a wrong density; nor does the cache."""

import inspect
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import torchstatvar as tsv
from torchstatvar.compiler import _loops, _machine
from torchstatvar.inference.density import CapturedDensity, UserModel, make_density
from torchstatvar.kernels import _cache


def density_of(term):
    def model():
        pyro.factor("term", torch.as_tensor(term(pyro.sample("x", dist.Normal(0.0, 1.0)))).sum())

    return make_density(UserModel(model))


def swallowed(x):
    try:
        return x * (x.item() > 9)
    except Exception:
        return x


@torch.library.custom_op("tests::is_large", mutates_args=())
def is_large(x: torch.Tensor) -> bool:
    return bool(x > 9)


def root_or_itself(x):
    try:
        return torch.linalg.cholesky((x - 9).view(1, 1))
    except torch.linalg.LinAlgError:
        return x


ESCAPES = {
    "branches on": lambda x: x if x > 9 else -x,  # at no point of the check
    r"as \.item\(\) does": lambda x: x * math.tanh(x.item()),
    r"by numpy\(\)": lambda x: x * np.sign(x.detach().numpy() - 9),
    r"by tolist\(\)": lambda x: x * (x.tolist() > 9),
    "use torch.stack": lambda x: x * torch.tensor([x.detach() > 9, True]),
    "a shape depends": lambda x: x[None][x[None] < 9],
    "a shape dep": lambda x: x * torch.ones(5).tensor_split((x[None] > 9) + 2)[0].sum(),
    "constructor copies": lambda x: x + torch.Tensor([x.detach() > 9]),
    "an index lists": lambda x: x * torch.arange(2.0)[[(x > 9).long(), 0],].sum(),
    r"by apply_\(\)": lambda x: x + x.detach().clone().apply_(lambda v: v > 9),
    "is_large turns": lambda x: x if is_large(x.detach()) else -x,
    "is_nonzero turns": lambda x: x if torch.inference_mode()(torch.is_nonzero)(x > 9) else -x,
}


@pytest.mark.parametrize("words", ESCAPES)
def test_an_escape_is_named_with_its_line_and_goes_the_slow_way(words):
    term = ESCAPES[words]
    line = inspect.getsourcelines(term)[1]
    with pytest.warns(RuntimeWarning, match=f"{words}.*test_refusals.py:{line}") as caught:
        density = density_of(term)
    assert "\n" not in str(caught[0].message)
    for x in torch.tensor([0.5, 10.0]):
        expected = dist.Normal(0, 1).log_prob(x) + term(x).sum()
        assert density(x[None].numpy())[0] == pytest.approx(expected.item())


def test_a_model_cannot_catch_the_refusal():
    with pytest.warns(RuntimeWarning, match="Python number"):
        assert not isinstance(density_of(swallowed), CapturedDensity)


def test_a_handler_that_the_first_point_reaches_is_not_kept():
    with pytest.warns(RuntimeWarning, match="raises .*LinAlgError at .*test_refusals.py"):
        density = density_of(root_or_itself)
    assert density(np.array([13.0]))[0] == pytest.approx(2 - 13**2 / 2 - math.log(2 * math.pi) / 2)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: x * (x.detach() * torch.tensor([0.35, 0.35])).sum(dtype=torch.long),
        lambda x: x * (30 * x.detach().clamp(min=3)).long().to(torch.uint8),
        lambda x: x * (x > torch.tensor([-9.0, 9.0])).any(dim=()),
    ],
)
def test_whole_numbers_are_torchs_far_from_the_start(term):
    density, z = density_of(term), np.array([10.0])
    assert density.program(z)[0] == pytest.approx(density.plain(z)[0])


@pytest.mark.parametrize(
    "term",
    [
        lambda x: x * (x.detach().int() * 2**28).sign(),
        lambda x: x * (x.detach().long() * 2**60).sign(),
        lambda x: x * (x.detach().long() * 2**50 + 1 - x.detach().long() * 2**50),
        lambda x: x * x.detach().int().mul_(torch.tensor([2**28])[0]).sign(),
        lambda x: x * (((x.detach().long() << 50) + 1) % 2),
    ],
)
def test_whole_numbers_that_overflow_are_left_to_torch(term):
    density = density_of(term)
    assert density.program(np.array([0.5])) is not None
    assert density(np.array([9.5]))[0] == pytest.approx(density.plain(np.array([9.5]))[0])


@pytest.mark.parametrize(
    "lookup", [lambda at: torch.ones(8).gather(0, at), lambda at: torch.ones(8).scatter(0, at, 2.0)]
)
def test_a_lookup_beyond_its_table_raises_as_in_torch(lookup):
    density = density_of(lambda x: lookup((x + 4).floor().long()[None]))
    assert density.program(np.array([3.9])) is not None
    for x in (-4.1, 4.1):
        with pytest.raises(RuntimeError, match="out of bounds"):
            density(np.array([x]))


@pytest.mark.parametrize("owner", ["numpy", "torch"])
def test_a_sampled_value_in_memory_that_numpy_shares_is_not_compiled(owner):
    tensor = torch.from_numpy(np.zeros(1)) if owner == "numpy" else torch.zeros(1)
    array = tensor.numpy()

    def term(x):
        tensor[0] = x.detach()
        return x * bool(array[0] > 9)

    with pytest.warns(RuntimeWarning, match="NumPy shares at .*test_refusals.py"):
        density = density_of(term)
    assert density(np.array([10.0]))[1] == pytest.approx(1 - 10)


GENERATORS = {"noise": np.random.default_rng(1)}


class Noise:
    def draw(self):
        return GENERATORS["noise"].uniform()


@pytest.mark.parametrize(
    "uniform",
    [
        np.random.RandomState(0).uniform,
        np.random.default_rng(0).uniform,
        random.Random(0).random,
        lambda: Noise().draw(),
        lambda: scipy.stats.uniform.rvs(),
        lambda: np.random.default_rng().uniform(),
    ],
)
def test_a_rare_draw_outside_torch_is_not_frozen(uniform):
    with pytest.warns(RuntimeWarning, match="draws random numbers outside torch"):
        density = density_of(lambda x: 0 * pyro.deterministic("rare", x + (uniform() < 0.05)))
    assert 0 < density.constrain(np.zeros((600, 1)))["rare"].mean() < 0.2


def test_a_draw_outside_torch_in_a_prior_is_not_frozen_by_fit():
    rng, quick = np.random.default_rng(0), {"chains": 1, "draws": 2, "warmup": 2, "progress": False}

    def prior(dim, lags):
        a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.3).to_event(3))
        return tsv.to_var(a, (1 + rng.binomial(1, 0.03)) * torch.eye(dim))

    with pytest.raises(ValueError, match="random: it draws random numbers outside torch"):
        tsv.fit(tsv.data.example_table()[:30], 1, prior=prior, **quick)


def test_a_density_that_is_seldom_random_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="log density is random"):
        density_of(lambda x: x + rng.binomial(1, 0.03))


def test_a_generator_that_the_model_seeds_itself_is_no_obstacle():
    assert isinstance(density_of(lambda x: x * np.random.default_rng(0).normal()), CapturedDensity)


@pytest.mark.parametrize("prior", [(8.0, 5.0), (13.8, 0.1)])
def test_the_rounding_of_a_float32_model_is_no_fault(prior):
    torch.set_default_dtype(torch.float32)
    counts = torch.tensor(np.random.default_rng(0).poisson(1e6, 50)).float()

    def model():
        rate = pyro.sample("level", dist.Normal(*prior)).exp()
        pyro.sample("counts", dist.Poisson(rate).expand([50]).to_event(1), obs=counts)

    density = make_density(UserModel(model))
    draws = list(math.log(1e6) + np.linspace(-2e-4, 2e-4, 3)[:, None])
    assert max(abs(density(z)[0] - density.plain(z)[0]) for z in draws) > 1
    assert density.problems(draws) == []
    assert isinstance(CapturedDensity(density.plain, draws), CapturedDensity)


def test_a_wrong_rule_is_not_taken_for_rounding(monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.setitem(_loops.PRIMITIVES, "sin", _loops.PRIMITIVES["cos"])
    with pytest.warns(RuntimeWarning, match="its graph gives a log density of"):
        assert not isinstance(density_of(torch.sin), CapturedDensity)


def test_a_model_that_fails_after_sampling_does_not_lose_the_run():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with torch._C.DisableTorchFunction():
            assert x.detach().numpy() < 9, "too far"
        pyro.sample("y", dist.Normal(x, 0.1), obs=torch.tensor(20.0))

    with pytest.warns(tsv.ConvergenceWarning, match="could not be checked.*too far"):
        run = tsv.sample(model, chains=1, warmup=60, draws=20, progress=False)
    assert run.posterior["x"].mean() == pytest.approx(19.8, abs=0.2)
    with pytest.warns(RuntimeWarning, match="too far.*that draw is NaN"):
        found = make_density(UserModel(model)).plain.constrain(np.array([[1.0], [10.0]]))
    np.testing.assert_array_equal(found["x"], [1.0, np.nan])


def test_the_check_finds_what_the_recorder_cannot_see():
    def hidden(x):
        with torch._C.DisableTorchFunction():
            return x * float(np.tanh(x.detach().numpy()))

    with pytest.warns(RuntimeWarning, match="its graph gives a log density of"):
        assert not isinstance(density_of(hidden), CapturedDensity)


def test_what_shows_only_where_the_posterior_lies_is_found_at_the_draws():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with torch._C.DisableTorchFunction():
            far = bool(x.detach().numpy() > 9)
        pyro.sample("y", dist.Normal(x + far, 0.1), obs=torch.tensor(20.0))

    with pytest.warns(tsv.ConvergenceWarning, match="The draws cannot be trusted"):
        tsv.sample(model, chains=1, warmup=60, draws=20, progress=False)
    with pytest.warns(tsv.ConvergenceWarning, match="The draws cannot be trusted"):
        pyro.infer.MCMC(tsv.inference.NUTS(model), 5, 60, disable_progbar=True).run()


def test_a_librarys_check_is_kept():
    density = density_of(lambda x: dist.Normal(0, x + 5, validate_args=True).log_prob(x))
    assert density.program(np.array([1.0])) is not None
    with pytest.raises(ValueError, match="scale"):
        density(np.array([-6.0]))


def test_the_edge_of_the_maps_range_is_the_models_to_judge():
    density = density_of(lambda x: tsv.to_var(x.view(1, 1, 1), torch.eye(1)).phi)
    assert isinstance(density, CapturedDensity)
    assert density(np.array([1e9]))[0] == -math.inf


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda x: x * torch.randn(()), r"random: it makes a random draw at .*test_refusals.py"),
        (lambda x: x * torch.empty(()).normal_(), "random draw"),
        (lambda x: x * random.random(), "log density is random"),
        (lambda x: x * pyro.sample("k", dist.Poisson(3.0)), "'k' is discrete"),
        (
            lambda x: x * pyro.plate("rows", 10, subsample_size=3).indices,
            "'rows' draws a subsample",
        ),
        (
            lambda x: pyro.sample("u", dist.ProjectedNormal(x.expand(2))),
            "Give it a reparameteriser",
        ),
        (lambda x: pyro.sample("y", dist.Exponential(x.exp()), obs=-torch.ones(())), "support"),
    ],
)
def test_a_model_that_no_route_suits_is_refused(term, words):
    with pytest.raises(ValueError, match=words):
        density_of(term)


@pytest.mark.parametrize("side", [1, -1])
def test_a_site_that_comes_or_goes_is_refused(side):
    with pytest.warns(RuntimeWarning, match="branches on"):
        density = density_of(
            lambda x: pyro.sample("u", dist.Normal(0.0, 1.0)) if side * (x - 9) > 0 else x
        )
    with pytest.raises(ValueError, match="'u' is sampled in some runs"):
        density(density.start + 20)


def test_the_switch_turns_capture_off():
    with tsv.use_compiled(False):
        assert not isinstance(density_of(torch.sin), CapturedDensity)


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """The texts that are compiled, with an empty cache."""
    texts, compile_text = [], _machine._compile
    monkeypatch.setattr(_cache, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(_machine, "_compile", lambda *x: texts.append(x[0]) or compile_text(*x))
    return texts


def regression(y, groups, power, link=torch.tanh):
    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(3), power).to_event(1))
        pyro.sample("y", dist.Normal(link(b[groups]), 1.0).to_event(1), obs=y)

    _machine.load.cache_clear()  # as in a new process
    z = torch.tensor([0.1, 0.2, 0.3])
    expected = pyro.poutine.trace(pyro.condition(model, {"b": z})).get_trace().log_prob_sum()
    assert make_density(UserModel(model)).program(z.numpy())[0] == pytest.approx(expected.item())


def test_new_data_and_constants_compile_nothing_and_a_new_model_does(compilations):
    regression(torch.randn(9), torch.randint(3, (9,)), 1.5)
    regression(torch.randn(9), torch.randint(3, (9,)), 2.5)
    assert len(compilations) == 1
    regression(torch.randn(9), torch.randint(3, (9,)), 2.5, torch.sin)
    assert len(compilations) == 2


def test_a_damaged_or_absent_cache_costs_only_time(compilations, tmp_path, monkeypatch):
    data = torch.randn(9), torch.randint(3, (9,)), 1.5
    regression(*data)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-40])
    regression(*data)
    monkeypatch.setattr(_cache, "cache_folder", lambda: None)
    regression(*data)
    assert len(compilations) == 3
