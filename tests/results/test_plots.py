import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import torchstatvar as tsv
from tests.results.fixed import case, comparator, fit_at, parameters, table

plots = tsv.results.plots
NAMES = [r"$\nosuch{x}$", "_a\x1b[2J", "long " * 40]


def texts(figure):
    figure.savefig(io.BytesIO(), dpi=20)  # mathtext would fail here
    return {x.get_text() for x in figure.findobj(Text)}


def fitted(m):
    names = NAMES + [f"s{i}" for i in range(3, m)]
    whole = table(34, m, units=[1.0]).set_axis([x.strip() for x in names], axis=1)
    return fit_at([parameters(seed, m, units=[1.0]) for seed in range(20)], whole[:30]), whole[30:]


CHARTS = {
    "fan": lambda fit, test, **x: fit.forecast(3).plot(list(test)[:5], **x),
    "responses": lambda fit, test, **x: plots.response_grid(fit.impulse_responses(3), **x),
    "pacf": lambda fit, test, **x: plots.pacf_heatmap(fit, **x),
    "scores": lambda fit, test, **x: plots.score_chart(
        fit.score(test, (1, 2)).assign(model=NAMES[0]), **x
    ),
}


@pytest.mark.parametrize("m", [3, 7])
@pytest.mark.parametrize("chart", CHARTS)
def test_names_stay_plain_text(chart, m):
    figure = Figure()
    assert CHARTS[chart](*fitted(m), figure=figure) is figure
    found = texts(figure)
    assert any(r"\$\nosuch{x}\$" in x for x in found)
    assert not any("\x1b" in x or len(x) > 90 for x in found)


def test_the_fan_shows_the_data_and_the_quantiles():
    _, fit, _, exog = case("var-ragged", 4)
    forecast = fit.forecast(4, exog=exog, samples=200)
    figure = forecast.plot("s0", intervals=[0.8], history=10)
    assert figure is pyplot.gcf()
    pyplot.close(figure)
    (axes,) = figure.axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), fit.data["s0"][-10:])
    np.testing.assert_allclose(axes.lines[-1].get_ydata()[1:], forecast.quantile(0.5)["s0"])
    assert pd.Timestamp(axes.lines[-1].get_xdata()[-1]) == pd.Timestamp("2008-04-01")
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isclose(band[:, None], forecast.quantile(0.9)["s0"], atol=0).any(0).all()


def test_grids_put_responses_in_rows():
    fit, _ = fitted(3)
    responses = fit.impulse_responses(3)
    figure = plots.response_grid(responses, figure=Figure())
    np.testing.assert_allclose(
        figure.axes[5].lines[-1].get_ydata(), responses[:, :, 1, 2].median("sample")
    )
    assert len(plots.response_grid(responses.isel(shock=0), figure=Figure()).axes) == 3
    image = plots.pacf_heatmap(fit, figure=Figure()).axes[1].images[0].get_array()
    np.testing.assert_allclose(image, fit.posterior["pacf"][0, :, 1].mean("draw"))


def test_roots_outside_the_circle_are_counted():
    draws = [comparator(parameters(0), factor) for factor in (1, 1, 1, 10)]
    figure = plots.root_circle(fit_at(draws, table()), figure=Figure())
    assert "75.0% are stationary" in texts(figure)
    inside, outside = (x.get_offsets() for x in figure.axes[0].collections)
    assert len(inside) + len(outside) == 24 and (np.hypot(*outside.T) >= 1).all()


def test_the_order_chart_has_a_bar_an_order():
    fit, _ = fitted(3)
    bars = plots.order_chart(fit, figure=Figure()).axes[0].patches
    assert [bar.get_height() for bar in bars] == list(fit.order())


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="no partial autocorrelations"):
        plots.pacf_heatmap(fit_at(comparator(parameters(0)), table()))
    with pytest.raises(ValueError, match="no autoregressive roots"):
        plots.root_circle(case("ma")[1])
    with pytest.raises(ValueError, match="Choose some with series="):
        fit_at(parameters(0, 61, 1), table(m=61)).forecast(1, samples=2).plot()
    with pytest.raises(TypeError, match="impulse_responses"):
        plots.response_grid(np.zeros((2, 2, 2, 2)))
