"""Each guide's density is that of its draws, and the structured one can learn its own shape."""

import json
import math

import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

from tests.svi_cases import RETUNED
from torchstatvar.distributions import InverseWishart
from torchstatvar.distributions._constraints import LagMatrices, covariance
from torchstatvar.inference.guides import _guide
from torchstatvar.inference.guides._guide import Guide, Start
from torchstatvar.inference.guides._record import describe_guide, rebuild_guide
from torchstatvar.parts import isolated
from torchstatvar.priors import LOADINGS, STRENGTHS

M, P = 3, 3
CASES = ["kronecker", "coupled", "split", "loadings", "low_rank", "mean_field"]


@pytest.fixture(autouse=True)
def _float64():
    with isolated(0, torch.device("cpu")):
        yield


def start(support, shape, role):
    return Start(support, torch.randn(shape) / 3, torch.full(shape, 0.2), role)


@pytest.fixture(params=CASES)
def guide(request, monkeypatch):
    """A guide whose every parameter has moved from its start."""
    tuning = _guide.TUNING._replace(min_coupled_series=1 if request.param == "coupled" else 99)
    monkeypatch.setattr(_guide, "TUNING", tuning)
    starts = {
        "omega": start(constraints.independent(constraints.positive, 1), (2,), "hyper"),
        "share": start(constraints.interval(torch.zeros(2), 2.0), (2,), "hyper"),
        "sigma": start(covariance, (M * (M + 1) // 2,), "covariance"),
    }
    if request.param == "loadings":
        starts["sigma"] = starts["sigma"]._replace(rows=2)
        for name, shape in (("sigma_weight", ()), ("sigma_scale", (M,)), (STRENGTHS, (2,))):
            starts[name] = start(constraints.positive, shape, "hyper")
        starts[LOADINGS] = Start(
            constraints.real, torch.randn(M, 2), torch.ones(M, 2) / 5, "loadings"
        )
    if request.param == "split":
        starts["diagonal"] = start(constraints.real, (P, M), "diagonal")
        starts["off_diagonal"] = start(constraints.real, (P, M, M - 1), "off_diagonal")
    else:
        starts["a"] = start(LagMatrices(M, P), (P, M, M), "matrices")
    made = Guide(starts, request.param if request.param in _guide.GUIDES else "kronecker", rank=2)
    for x in made.parameters():
        x.data.normal_(0, 0.7)
    return made


def draw_from(guide, noise, monkeypatch):
    """The free entries of a draw that is made of ``noise``, and the guide's log density there."""
    used = 0

    def take(*shape, **_):
        nonlocal used
        used += math.prod(shape)
        return noise[used - math.prod(shape) : used].view(shape)

    with monkeypatch.context() as patch:
        patch.setattr(torch, "randn", take)
        values, log_density = guide.rsample_with_log_prob()
    values["sigma"] = values["sigma"][tuple(torch.tril_indices(M, M))]
    return torch.cat([x.flatten() for x in values.values()]), log_density


def test_the_density_follows_from_the_jacobian(guide, monkeypatch):
    noise = torch.randn(60)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: draw_from(guide, x, monkeypatch)[0], noise
    )
    used = jacobian.abs().sum(0) > 0
    noise, jacobian, log_density = (
        noise[used],
        jacobian[:, used],
        draw_from(guide, noise, monkeypatch)[1],
    )
    # The low-rank guide has more noise than entries: a linear map, and then a bijection.
    law = dist.MultivariateNormal(torch.zeros(len(jacobian)), jacobian @ jacobian.mT)
    torch.testing.assert_close(log_density, law.log_prob(jacobian @ noise))


def test_the_slope_of_the_density_is_that_of_its_value(guide, monkeypatch):
    noise = torch.randn(60, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: draw_from(guide, x, monkeypatch)[1], noise)


def test_draws_in_a_batch_are_those_made_one_at_a_time(guide):
    together = guide.sample_each([torch.Generator().manual_seed(seed) for seed in range(3)])
    alone = guide.sample(generator=torch.Generator().manual_seed(2))
    torch.testing.assert_close({name: x[2] for name, x in together.items()}, alone)


def test_rebasing_leaves_the_distribution_as_it_is(guide, monkeypatch):
    for name, x in guide.named_parameters():
        if name.endswith(("_slope", "root_weight")):  # these act through the frame's own axes
            x.data.zero_()
    noise = torch.randn(60)
    before = draw_from(guide, noise, monkeypatch)
    guide.rebase()
    torch.testing.assert_close(draw_from(guide, noise, monkeypatch), before)
    assert not guide.factors[0].shift.any()


def test_a_guide_is_rebuilt_from_plain_data_whatever_the_constants_have_become(guide, monkeypatch):
    record = json.dumps(describe_guide(guide))
    monkeypatch.setattr(_guide, "TUNING", RETUNED)
    copy = rebuild_guide(json.loads(record), guide.state_dict())
    first, second = (x.sample(generator=torch.Generator().manual_seed(1)) for x in (guide, copy))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_an_unknown_support_is_not_described():
    ordered = start(dist.constraints.ordered_vector, (3,), "hyper")
    assert describe_guide(Guide({"x": ordered}, "kronecker")) is None


def test_a_step_stays_on_its_device(guide):
    guide._supports["share"] = constraints.unit_interval  # a model's bounds are on its device
    values, log_density = guide.to("meta").rsample_with_log_prob()
    (log_density + sum(x.sum() for x in values.values())).backward()
    guide.rebase()
    assert all(x.grad.is_meta for x in guide.parameters())


@pytest.mark.slow
def test_it_learns_a_conjugate_posterior():
    """A matrix normal and an inverse Wishart, both far from the start and badly conditioned."""
    rows, columns = (0.8 ** (i[:, None] - i).abs() for i in (torch.arange(M), torch.arange(2 * M)))
    normal = dist.MultivariateNormal(torch.full((2 * M * M,), 3.0), torch.kron(rows, columns) / 100)
    wishart = InverseWishart(60.0, 300 * rows)
    starts = {"a": start(constraints.real, (2, M, M), "matrices")}
    guide = Guide(starts | {"sigma": start(covariance, (6,), "covariance")}, "kronecker")
    optimizer = torch.optim.Adam(guide.parameter_groups(0.1), 0.1, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [600, 700], 0.2)

    def divergence():
        values, log_density = guide.rsample_with_log_prob()
        wide = values["a"].transpose(0, 1).flatten()
        return log_density - normal.log_prob(wide) - wishart.log_prob(values["sigma"])

    for _ in range(750):
        optimizer.zero_grad()
        divergence().backward()
        optimizer.step()
        schedule.step()
        guide.rebase()
    # The best mean-field guide is 9 nats away.
    assert abs(torch.stack([divergence() for _ in range(100)]).mean()) < 0.2
