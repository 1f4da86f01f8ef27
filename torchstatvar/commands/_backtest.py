"""Compare priors by their forecasts of a table's last rows."""

import re
from typing import Any

from .. import results
from ..api import WHITE_NOISE, backtest, can_fit
from ._inputs import add_input_options, each_table, read_regressors, read_series
from ._options import Parser, add_model_options, fit_arguments, keywords, parse_prior
from ._output import add_output_options, check_outputs, show_table, write

SCORE_FILES = ("scores.csv", "scores.png")
_PRIORS = ["adaptive", "exchangeable", "minnesota", "white-noise"]
_NO_PRIOR = {WHITE_NOISE: WHITE_NOISE, "mle": {"method": "mle"}}


def main(argv: list[str]) -> None:
    parser = Parser("backtest", __doc__)
    add_input_options(parser)
    parser.flag("priors", str, _PRIORS, nargs="+", help="As for fit; or mle, or white-noise.")
    parser.flag("test_size", int | None, help="Last rows to forecast; a fifth if not given.")
    parser.flag("horizons", int, [1, 2, 4, 8], nargs="+", help="How far ahead to forecast.")
    parser.flag("refit", int, 0, help="Fit again after so many rows; 0 fits once.")
    parser.flags_of(backtest, "inputs")
    add_output_options(parser, *SCORE_FILES)
    add_model_options(parser)
    args = parser.parse_args(argv)

    models: dict[str, Any] = {
        text: _NO_PRIOR.get(re.sub("[-_]", " ", text.lower())) or parse_prior(text)
        for text in args.priors
    }
    data, settings = read_series(args), fit_arguments(args)
    if args.priors == _PRIORS and not can_fit(data, **settings, prior=models["minnesota"]):
        del models["minnesota"]
    shortest = min(each_table(data), key=len)
    if args.test_size is None:
        args.test_size = len(shortest) // 5
    settings |= keywords(backtest, args, list(shortest))
    settings["exog"] = read_regressors(args, data, 0)[0]
    check_outputs(args, *SCORE_FILES)
    scores = backtest(data, models, **settings)
    wide = scores.pivot(index=["metric", "series", "model"], columns="horizon", values="value")
    show_table(wide.add_prefix("h=").reset_index().rename_axis(columns=None))
    write(args, SCORE_FILES[0], scores)
    write(args, SCORE_FILES[1], lambda figure: results.plots.score_chart(scores, figure=figure))
