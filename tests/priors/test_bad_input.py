import math

import pytest
import torch

from torchstatvar import priors

NAN = math.nan


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (priors.Exchangeable, {"f2": 0}, "f2 must be positive"),
        (priors.Exchangeable, {"e": NAN}, "e must be finite"),
        (priors.Exchangeable, {"h": [[1, 2, 3]]}, "h must be a number, one number a lag"),
        (priors.Exchangeable, {"g": [2, (2, 3)]}, "g must be numbers in rows of one length"),
        (priors.Exchangeable, {"g": [2, 3, 4]}, "g has values for 3 lags, but the model has 2"),
        (priors.Exchangeable, {"e": torch.ones(2, requires_grad=True)}, "would get no gradient"),
        (priors.Adaptive, {"scale": -1}, "scale must be a positive"),
        (priors.Adaptive, {"decay": NAN}, "decay must be"),
        (priors.Diagonal, {"e": 0.5, "loc": 0.5}, "e is for a hierarchical diagonal"),
        (priors.Diagonal, {"f2": [(1, 2)]}, "f2 is for the diagonal alone"),
        (priors.Diagonal, {"loc": [1, 2]}, r"loc must be a number, or have shape \(3,\)"),
        (priors.Diagonal, {"cov": -1}, "cov must be positive"),
        (priors.Diagonal, {"cov": [1, 2, 3]}, "cov must be a variance or square matrices"),
        (priors.Diagonal, {"cov": [[1, 2], [2, 1]]}, "cov is not positive definite"),
        (priors.Diagonal, {"cov": [[1.0]]}, r"cov must be a number, or have shape \(3, 3\)"),
        (priors.Horseshoe, {"scale": [(1, 0)]}, "scale must be positive"),
        (priors.Horseshoe, {"slab_df": math.inf}, "slab_df must be a positive, finite"),
        (priors.SpikeSlab, {"spike": 0.6}, "spike must be below slab"),
        (priors.SpikeSlab, {"alpha": 0}, "alpha must be positive"),
        (priors.UnknownOrder, {"df": "six"}, "df must be a positive, finite number"),
    ],
)
def test_priors(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options)(dim=3, lags=2)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (priors.InverseWishartSigma, {"df": 2}, "df must be finite and above m - 1 = 2"),
        (priors.InverseWishartSigma, {"scale": 0}, "scale must be"),
        (priors.InverseWishartSigma, {"correlation": -0.5}, r"must lie in \(-0.5, 1\)"),
        (priors.LKJSigma, {"concentration": 0}, "concentration must be a positive"),
        (priors.LogNormalSigma, {"sd": (1, 0)}, "sd must be positive"),
        (priors.LogNormalSigma, {"correlation": 1}, r"correlation must lie in \[0, 1\)"),
        (priors.LogNormalSigma, {"mean": (1, 2, 3)}, "mean must be a number or a"),
    ],
)
def test_priors_for_sigma(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options)(3, torch.empty(()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.exchangeable_means(0.6, 0.2, dim=3), "No stationary process of 3 series"),
        (lambda: priors.exchangeable_means(NAN, 0.0, dim=3), "No stationary process"),
        (lambda: priors.exchangeable_means(0.6, 0.2, dim=1), "must be 0 for one series"),
        (lambda: priors.exchangeable_hyperparameters(0, 0.5), "variance must be a positive"),
        (lambda: priors.exchangeable_hyperparameters(1, 1), "correlation must lie in"),
        (lambda: priors.exchangeable_hyperparameters(1, 0.5, g=1), "g must be finite and above 1"),
        (lambda: priors.unimodal_limit(0), "dim must be a whole number"),
        (lambda: priors.prior_draws(priors.Vague(), 2, 1, draws=0), "draws must be a whole"),
        (lambda: priors.Adaptive()(dim=2, lags=0), "lags must be a whole number"),
    ],
)
def test_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.Adaptive(sigma=priors.LKJSigma), "with its brackets"),
        (lambda: priors.Vague(sigma=torch.eye(2)), "sigma must be a prior for Sigma"),
        (lambda: priors.Vague().sample_a(2, 1, torch.empty(())), "A depends on Sigma"),
        (lambda: priors.plot_prior(priors.Minnesota(), 2, 1), "does not enforce stationarity"),
    ],
)
def test_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_config_names_only_built_in_priors():
    with pytest.raises(TypeError, match="function is not a plain value"):
        priors.to_config(priors.Vague(sigma=lambda dim, like: like))
    with pytest.raises(ValueError, match="no prior 'plot_prior'"):
        priors.from_config({"class": "plot_prior", "fields": {}})
