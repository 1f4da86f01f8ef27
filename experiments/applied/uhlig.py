"""Uhlig's (2005) monetary shock, identified by the signs of its effects."""

import warnings

import torchstatvar as tsv
from experiments.sources import data_file

POLICY = tsv.Signs({"policy": {"i": 1, "yd": -1, "p": -1, "rnb": -1}}, steps=6)
SHOWN = [("i", 0), ("yd", 12), ("yd", 60), ("p", 12), ("y", 12)]

if __name__ == "__main__":
    table = tsv.read_table(data_file("uhlig.csv"))
    # The paper's prior is flat, on the levels and with no constant. These are a wide prior on phi,
    # and a faint one on Sigma, for errors as small as 0.1.
    prior = tsv.priors.SemiConjugate(sigma=tsv.priors.InverseWishartSigma(df=6, scale=1e-4))
    with warnings.catch_warnings(action="ignore", category=tsv.data.DataWarning):  # they trend
        fit = tsv.fit(table, 12, prior=prior, mean=False, standardize=False, progress=False)
    responses = fit.impulse_responses(60, kind=POLICY).sel(shock="policy")
    print(responses.attrs, f"Pr(stationary) {fit.prob_stationary(draws=1000):.3f}")
    for series, step in SHOWN:
        bands = responses.sel(response=series, step=step).quantile([0.5, 0.16, 0.84])
        print(series, step, bands.values.round(2))
