import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from tests.results.fixed import comparator, fit_at, parameters, table
from torchstatvar import priors

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


DATA = table(400, 2)


def test_a_draws_order_is_its_last_lag_past_the_threshold():
    # The normal quantile at (1 + 0.99^(1/4)) / 2 is 3.0222, and 400 rows divide it by 20.
    pacf = np.full((2, 2, 3, 2, 2), 0.1510)
    pacf[0, 1, 0, 0, 0] = pacf[1, 0, 2, 0, 1] = 0.1512
    pacf[1, 1, :, 1, 0] = -0.1512
    draws = [parameters(0, m=2, p=3) | {"pacf": x} for x in pacf.reshape(4, 3, 2, 2)]
    order = fit_at(draws, DATA, chains=2).order()
    assert order.to_dict() == {0: 0.25, 1: 0.25, 2: 0.0, 3: 0.5}


def test_a_pure_moving_average_has_order_zero():
    assert fit_at(parameters(0, m=2, p=0, q=1), DATA).order().to_dict() == {0: 1.0}


def test_a_comparator_is_refused():
    with pytest.raises(ValueError, match="only stationary priors"):
        fit_at(comparator(parameters(0, m=2)), DATA).order()


def order_of(data):
    options = {"chains": 1, "cores": 1, "draws": 200, "warmup": 150, "progress": False}
    return tsv.fit(data, 8, prior=priors.UnknownOrder(), **options).order()


@pytest.mark.slow
def test_white_noise_has_order_zero():
    assert order_of(np.random.default_rng(0).standard_normal((1000, 3))).idxmax() == 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("order_m3_p2", 2), ("order_m5_p3", 3)])
def test_the_mode_is_the_true_order(shared, name, order):
    found = order_of(pd.read_csv(shared / "data" / f"{name}.csv"))
    print(found.round(3).to_dict())
    assert found.idxmax() == order
