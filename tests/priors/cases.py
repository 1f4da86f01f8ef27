"""One of each prior, and each prior for Sigma."""

import pytest

from torchstatvar import priors

PRIORS = {
    "Adaptive": priors.Adaptive(),
    "Exchangeable": priors.Exchangeable(),
    "Diagonal": priors.Diagonal(),
    "Diagonal-given": priors.Diagonal(loc=0.3, cov=0.1, sigma=priors.LKJSigma()),
    "Horseshoe": priors.Horseshoe(),
    "SpikeSlab": priors.SpikeSlab(),
    "UnknownOrder": priors.UnknownOrder(),
    "Vague": priors.Vague(),
    "log-Sigma": priors.Exchangeable(sigma=priors.LogNormalSigma(correlation=0.3)),
}

every_prior = pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
