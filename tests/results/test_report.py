"""A fit on one screen, at a prompt and in a notebook."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torchstatvar as tsv
from torchstatvar.results import white_noise
from torchstatvar.results.posterior import lazy_array

TABLE = tsv.data.example_table()


def known_fit(series, draws=1, read=None):
    """Independent AR(1) series with coefficient 0.8 and unit noise, which end at 10."""
    index = pd.period_range("2001-01", periods=2 * series + 3, freq="M")
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), series)), index)
    data.iloc[-1] = 10.0
    fit, eye = white_noise(data, mean=False), np.eye(series)
    values = {"phi": 0.8 * eye[None], "sigma": eye, "gamma0": eye / 0.36}

    def lazy(name, variable):
        value = values.get(name, variable.values[0, 0])

        def one(_, draw):
            (read if read is not None else set()).add(draw)
            return value

        return xr.Variable(variable.dims, lazy_array(one, (1, draws, *value.shape)))

    coords = dict(fit.posterior.coords) | {"draw": range(draws)}
    return replace(
        fit, posterior=xr.Dataset({k: lazy(k, x) for k, x in fit.posterior.items()}, coords)
    )


def test_the_figures_are_those_of_a_known_process():
    text = " ".join(repr(known_fit(2)).split())
    assert "2 series (y1, y2), 7 rows from 2001-01 to 2001-07" in text
    assert f"halves in {np.log(0.5) / np.log(0.8):.1f} months" in text and "y2 0.80" in text
    mean, low, high = map(float, re.search(r"y1 (\S+) \((\S+), (\S+)\)", text).groups())
    # A 5% quantile of 1,000 paths has an error of 0.07, and is then rounded.
    assert mean == 8 and [low, high] == pytest.approx([8 - 1.645, 8 + 1.645], abs=0.25)


def test_a_large_lazy_posterior_is_hardly_read_and_still_fits_a_screen():
    read = set()
    text = repr(known_fit(220, draws=1000, read=read))
    assert len(read) <= 20 and "of the 1000 draws" in " ".join(text.split())
    assert len(text.splitlines()) <= 22 and max(map(len, text.splitlines())) <= 100
    assert "Not shown" not in text


def test_a_notebook_shows_the_same_with_names_escaped():
    fit = white_noise(TABLE.rename(columns={"inflation": "<b>\x1b"}))
    page, text = fit._repr_html_(), repr(fit)
    assert "<b>" not in page and "&lt;b&gt;" in page and "\x1b" not in text
    cells = re.findall(r"\S+ \(\S+, \S+\)", text.split("interval:")[1])
    assert len(cells) == 9 and all(cell in page for cell in cells)


def test_the_verdict_follows_the_engine():
    assert "optimiser converged" in repr(tsv.fit(TABLE, lags=1, method="mle", progress=False))
    exog = pd.DataFrame({"war": np.arange(len(TABLE)) % 7.0}, TABLE.index)
    assert "exog=" in repr(tsv.fit(TABLE, lags=1, exog=exog, method="mle", progress=False))
    fit = known_fit(2, draws=400)
    noise = np.random.default_rng(0).normal(size=(1, 400, 2))
    fit = replace(
        fit,
        posterior=fit.posterior.assign(mean=fit.posterior["mean"].copy(data=noise)),
        sample_stats=xr.Dataset({"diverging": (("chain", "draw"), np.zeros((1, 400), bool))}),
    )
    assert f"largest R-hat {fit.summary('mean')['r_hat'].max():.3f}" in repr(fit)
    assert "In doubt. It diverged." in repr(replace(fit, warnings=["It diverged."]))


def test_rows_five_years_apart_are_steps_and_not_years():
    fit = known_fit(2)
    index = pd.PeriodIndex([str(1950 + 5 * row) for row in range(len(fit.data))], freq="Y")
    text = " ".join(repr(replace(fit, data=fit.data.set_axis(index))).split())
    assert "halves in 3.1 steps" in text


def test_a_narrow_interval_around_a_large_mean_keeps_its_digits():
    table = pd.DataFrame({"y": 23_456_000 + 2000 * np.tile([-1.0, 1.0], 200)})
    cell = re.search(r"y +(\S+) \((\S+), (\S+)\)", repr(white_noise(table)))
    reach = 1.645 * 2000
    expected = [23_456_000, 23_456_000 - reach, 23_456_000 + reach]
    np.testing.assert_allclose([float(x) for x in cell.groups()], expected, rtol=0, atol=600)


def test_it_says_how_the_series_were_read(tmp_path):
    np.exp(TABLE / 100).to_csv(path := tmp_path / "levels.csv")
    table = tsv.read_table(path, log="gdp_growth,inflation", diff="gdp_growth")
    text = " ".join(repr(white_noise(table)).split())
    assert "Read as differences of logs (gdp_growth), logs (inflation)." in text
    assert "interval, not in levels" in text and "levels" not in repr(white_noise(TABLE))
