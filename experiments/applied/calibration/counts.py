"""Two series of small counts, from the manual's equations. Further rows check forecasts."""

import numpy as np
from scipy import stats

import torchstatvar as tsv

from .common import GAPS, KEPT, ROWS, Quantities, fit_table, moderate

DIM, PRIOR = 2, tsv.priors.Exchangeable()
RANKED_ROWS = [0, 13, ROWS - 1]  # whose log rates are ranked


def run(observations: str, rng: np.random.Generator) -> tuple[Quantities, Quantities]:
    def law(logs: np.ndarray, sd: np.ndarray | None) -> stats.rv_discrete:
        rate = np.exp(logs.clip(max=20))
        return stats.poisson(rate) if sd is None else stats.nbinom(sd**-2, 1 / (1 + rate * sd**2))

    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn = PRIOR(DIM, 1)
        logs = tsv.distributions.VAR(dyn, ROWS + 1).sample().numpy()
        sd = None if observations == "poisson" else 0.5 * np.abs(rng.normal(size=DIM))
        y = law(logs, sd).rvs(random_state=rng).astype(float)
        truth = {
            "phi": dyn.phi.numpy(),
            "sigma": dyn.sigma.numpy()[np.tril_indices(DIM)],
            "log_rate": logs[:ROWS],
            "gaps": y[GAPS],
            "next": y[-1],
        }
        return truth | ({} if sd is None else {"overdispersion": sd}), y[:-1]

    truth, y = moderate(simulate)
    fit, seed = fit_table(y, rng, prior=PRIOR, observations=observations), int(rng.integers(2**31))
    draws = {name: x.values[0, KEPT] for name, x in fit.posterior.items()}
    draws["sigma"] = draws["sigma"][:, *np.tril_indices(DIM)]
    draws["gaps"] = fit.impute(seed=seed).values[KEPT, *GAPS]
    draws["next"] = fit.forecast(1, seed=seed).samples.values[KEPT, 0]
    for x in (truth, draws):
        sd = x["overdispersion"][..., None, :] if "overdispersion" in x else None
        x["likelihood"] = np.nansum(law(x["log_rate"], sd).logpmf(y), (-2, -1))
        x["log_rate"] = x["log_rate"][..., RANKED_ROWS, :]
        for name in ("gaps", "next"):  # whose ties are broken at random
            x[name] = x[name] + rng.uniform(size=x[name].shape)
    return truth, draws
