"""``torchstatvar backtest``."""

from collections.abc import Sequence
from typing import Any

from ._inputs import add_input_options, exog_for, read_exog, read_series
from ._options import NAMES, Parser, add_model_options, fit_arguments, parse_prior, split_names
from ._output import add_output_options, check_outputs, show_table, write
from ._panels import read_regressors

SCORE_FILES = ("scores.csv", "scores.png")
_PRIORS = ["adaptive", "exchangeable", "minnesota", "white-noise"]


def main(argv: Sequence[str]) -> int:
    """Compare models by their forecasts; with ``--out``, write the scores and their chart too."""
    if isinstance(args := _parser().read(argv), int):
        return args
    from matplotlib.figure import Figure

    from ..api import backtest, can_fit
    from ..results.plots import as_png, score_chart

    models = {text: _model(text) for text in args.priors}
    if isinstance(data := read_series(args), dict):
        table, exog = min(data.values(), key=len), read_regressors(args, data)
        exog = exog and {key: exog_for(x, data[key]) for key, x in exog.items()}
    else:
        table, exog = data, None if args.exog is None else exog_for(read_exog(args), data)
    check_outputs(args, SCORE_FILES)
    settings = fit_arguments(args)
    if args.priors == _PRIORS and not can_fit(data, **settings | {"prior": models["minnesota"]}):
        del models["minnesota"]
    scores = backtest(
        data,
        models,
        test_size=len(table) // 5 if args.test_size is None else args.test_size,
        horizons=args.horizons,
        series=split_names(args.series, list(table)),
        refit=args.refit,
        window=args.window,
        scaled=args.scaled,
        exog=exog,
        **settings,
    )
    keys = ["metric", "series", "model"]
    wide = scores.set_index([*keys, "horizon"])["value"].unstack().add_prefix("h=")
    show_table(wide.reset_index().rename_axis(columns=None))
    if args.out is not None:
        write(args, SCORE_FILES[0], scores)
        write(args, SCORE_FILES[1], as_png(score_chart(scores, figure=Figure())))
    return 0


def _parser() -> Parser:
    parser = Parser("backtest", "Compare priors by their forecasts of a table's last rows.")
    add_input_options(parser)
    add = parser.add_argument
    add(
        "--priors",
        type=str,
        nargs="+",
        default=_PRIORS,
        help="Each a name or a call, such as 'Minnesota(own=0.1)'; or mle, or white-noise.",
    )
    add("--test_size", type=int | None, help="Last rows to forecast; a fifth if not given.")
    add("--horizons", type=int, nargs="+", default=[1, 2, 4, 8], help="How far ahead to forecast.")
    add("--series", type=NAMES, metavar="A,B", help="Series to score; all if not given.")
    add("--refit", type=int, default=0, metavar="N", help="Fit again every N rows; 0 fits once.")
    add("--window", type=int | None, help="Fit only this many of the latest rows.")
    add("--scaled", action="store_true", help="Score each series in units of its earlier sd.")
    add_output_options(parser, "Folder for scores.csv and scores.png.")
    add_model_options(parser)
    return parser


def _model(text: str) -> Any:
    from ..api import WHITE_NOISE

    word = text.lower().replace("-", " ").replace("_", " ")
    if word == WHITE_NOISE:
        return WHITE_NOISE
    return {"method": "mle"} if word == "mle" else parse_prior(text)
