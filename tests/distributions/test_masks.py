"""Pyro's masks leave out whole series. One over time would multiply the likelihood."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope

import torchstatvar as tsv
from torchstatvar.distributions import VAR, VARMA, LatentVAR

ROWS = 6
A, EYE = 0.3 * torch.eye(2)[None], torch.eye(2)
SEEN = torch.tensor([True, True, False, True, True, True])
LAWS = {
    "VAR": lambda a=A: VAR(tsv.to_var(a, EYE), ROWS),
    "VARMA": lambda a=A: VARMA(tsv.to_varma(a, A, EYE), ROWS),
    "LatentVAR": lambda a=A: LatentVAR(tsv.to_var(a, EYE), EYE, 0.5, ROWS),
    "forecast": lambda a=A: VAR(tsv.to_var(a, EYE), ROWS + 2).prefix_condition(EYE),
}


def by_method(law, mask, y):
    pyro.sample("y", law().mask(mask), obs=y)


def by_handler(law, mask, y):
    with poutine.mask(mask=mask):
        pyro.sample("y", law(), obs=y)


def by_obs_mask(law, mask, y):
    pyro.sample("y", law(), obs=y, obs_mask=mask)


def observed_density(model, *args):
    trace = poutine.trace(model).get_trace(*args)
    return trace.log_prob_sum(lambda _, site: site["is_observed"])


every_law = pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
every_way = pytest.mark.parametrize("model", [by_method, by_handler, by_obs_mask])


@every_law
@every_way
@pytest.mark.parametrize(
    "mask",
    [SEEN, SEEN[:, None], SEEN[:, None].expand(ROWS, 2), SEEN[1:3], SEEN.expand(3, ROWS)],
    ids=["rows", "column", "cells", "series", "rows of a batch"],
)
def test_a_mask_over_rows_or_series_is_refused(law, model, mask):
    with pytest.raises(ValueError, match="with NaN instead"):
        observed_density(model, law, mask, torch.randn(ROWS, 2))


@pytest.mark.parametrize("model", [by_method, by_handler])
def test_a_plate_over_time_is_no_batch_of_series(model):
    with pytest.raises(ValueError, match="with NaN instead"):
        observed_density(pyro.plate("time", ROWS)(model), LAWS["VAR"], SEEN, torch.randn(ROWS, 2))


@every_law
@every_way
@pytest.mark.parametrize("count", [2, 4, ROWS])
@pytest.mark.parametrize("shared", [True, False])
def test_a_mask_over_a_batch_leaves_out_its_members(law, model, count, shared):
    a = A if shared else 0.3 * torch.randn(count, 1, 2, 2)
    y, kept = torch.randn(count, ROWS, 2), torch.arange(count) != 1
    found = observed_density(pyro.plate("members", count)(model), lambda: law(a), kept, y)
    torch.testing.assert_close(found, law(a).log_prob(y)[kept].sum())


@pytest.mark.parametrize("model", [by_method, by_handler])
@pytest.mark.parametrize("mask", [True, False, torch.tensor(True), torch.tensor([False])])
def test_one_flag_keeps_or_drops_the_whole(model, mask):
    law, y = LAWS["VAR"], torch.randn(ROWS, 2)
    assert observed_density(model, law, mask, y) == (law().log_prob(y) if mask else 0)


@pytest.mark.parametrize("observe", [by_method, by_handler])
def test_masks_can_make_a_mixture_over_an_enumerated_site(observe):
    y, laws = torch.randn(ROWS, 2), [LAWS["VAR"], LAWS["VARMA"]]

    def model():
        regime = pyro.sample("regime", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        for i, law in enumerate(laws):
            scope(observe, prefix=str(i))(law, regime == i, y)

    evidence = -pyro.infer.TraceEnum_ELBO(max_plate_nesting=0).loss(model, lambda: None)
    expected = torch.stack([law().log_prob(y) for law in laws]).double().exp().mean().log()
    assert evidence == pytest.approx(expected.item(), rel=1e-5)
