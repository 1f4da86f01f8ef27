"""Dynamics whose fields disagree in shape are refused before a kernel can read past their end."""

import pytest
import torch

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar import distributions, process

Y, NO_REGRESSORS = torch.ones(9, 3).double(), torch.zeros(9, 0).double()
USES = {
    "var": [
        lambda dyn: process.log_likelihood(dyn, Y),
        lambda dyn: process.marginal_log_likelihood(dyn, Y),
        lambda dyn: process.simulate(dyn, Y),
        lambda dyn: process.innovations(dyn, Y),
        lambda dyn: process.impute(dyn, Y),
        lambda dyn: process.Compressed.of(Y, NO_REGRESSORS, 2).log_likelihood(dyn),
        lambda dyn: process.CompressedGaps.of(Y, NO_REGRESSORS, 2).log_likelihood(dyn),
        process.StateSpace.of,
        lambda dyn: distributions.VAR(dyn, 9),
        lambda dyn: distributions.LatentVAR(dyn, torch.eye(3), 1.0, 9),
    ],
    "varma": [
        lambda dyn: process.varma_log_likelihood(dyn, Y),
        lambda dyn: process.varma_simulate(dyn, Y),
        lambda dyn: distributions.VARMA(dyn, 9),
    ],
}


@pytest.mark.parametrize("kind", USES)
@pytest.mark.parametrize("change", [lambda x: x.expand(4, *x.shape), lambda x: x[..., :2, :2]])
def test_a_field_of_another_batch_or_size_is_refused(kind, change):
    a, sigma = random_a(3, 2), random_cov(3)
    dyn = tsv.to_var(a, sigma) if kind == "var" else tsv.to_varma(a, a, sigma)
    for name, field in dyn._asdict().items():
        for use in USES[kind]:
            with pytest.raises(ValueError, match="fields of dyn do not fit together"):
                use(dyn._replace(**{name: change(field)}))
