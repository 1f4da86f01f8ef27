"""Random tables, written in random dialects, read back equal."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchstatvar.data import read_table

NAMES = [
    "gdp",
    "Zinsänderung",
    "real wage",
    "M2, total",
    'the "core"',
    "a;b",
    "10y",
    "x|y",
    "r (%)",
]
DATES = {
    "Q": ["%YQ%q", "Q%q %Y", "%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%Y"],
    "M": ["%Y-%m", "%YM%m", "%b %Y", "%Y%m", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y"],
    "Y": ["%Y", "%Y-%m-%d"],
    "D": ["%Y-%m-%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%B %d, %Y"],
}


def across(rows):
    return [
        ["series", *column[1:]] if at == 0 else list(column)
        for at, column in enumerate(zip(*rows, strict=True))
    ]


def long(rows):
    named = [[row[0], name, row[at]] for at, name in enumerate(rows[0]) if at for row in rows[1:]]
    return [["date", "name", "value"], *named]


def two_headers(rows):
    merged = [""] * (len(rows[0]) - 2)
    return [["", "low", *merged, "high", *merged], *([*row, *row[1:]] for row in rows)]


def two_tables(rows):
    return [*rows, [], ["Revised figures"], *rows[:5]]


def by_year(cells):
    periods = cells.index
    names = periods.strftime("%b" if periods.freqstr == "M" else "Q%q")
    order = list(dict.fromkeys(names[np.argsort(periods.month)]))
    grid = cells.set_axis([periods.year, names]).unstack()[order].fillna("")
    return [["Year", *order], *([year, *row] for year, row in grid.iterrows())]


LAYOUTS = [list, across, long, two_headers, two_tables, by_year]


@st.composite
def tables_and_files(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True))
    rows, freq = draw(st.integers(14, 30)), one_of(None, *DATES)
    sep, mark = one_of(",", ";", "\t", "|"), one_of(".", ",")
    group = one_of("", " ", "\u00a0", "'", "," if mark == "." else ".")
    gap, digits = one_of("", "NA", ".", "#N/A"), one_of(1, 2, 4, 8)
    values = rng.normal(size=(rows, len(names))) * 10.0 ** rng.integers(-1, 7, len(names))
    holes = rng.random(values.shape) < 0.1
    holes[np.arange(rows), rng.integers(len(names), size=rows)] = False
    table = pd.DataFrame(np.where(holes, np.nan, values.round(digits)), columns=names)

    def spell(value):
        text = f"{value:,.{digits}f}".translate({ord(","): group, ord("."): mark})
        return gap if np.isnan(value) else text

    table = table.map(lambda value: float(f"{value:.{digits}f}"))
    header, body = names, [[spell(value) for value in row] for row in table.to_numpy()]
    if freq:
        start = pd.Timestamp("1950-01-01") + pd.Timedelta(days=draw(st.integers(0, 25_000)))
        periods = pd.period_range(start, periods=rows, freq=freq, name="date")
        table.index = periods.to_timestamp() if freq == "D" else periods
        form = one_of(*DATES[freq])
        dates = (periods if "%q" in form else periods.to_timestamp()).strftime(form)
        header, body = ["date", *names], [[d, *row] for d, row in zip(dates, body, strict=True)]
        body = body[:: one_of(1, -1)]
        layout = one_of(*LAYOUTS)
        if layout is by_year and freq in "MQ":
            table = table.iloc[:, :1].set_axis(["y1"], axis=1).fillna(1.0)
            header, *body = by_year(table["y1"].map(spell))
        elif layout is two_headers:
            table = pd.concat({"low": table, "high": table}, axis=1)
            table.columns = [" ".join(name) for name in table]
            header, *body = (
                two_headers([header, *body])
                if len(names) > 1
                else [["date", *table], *([*row, row[1]] for row in body)]
            )
        elif layout is not by_year and (layout is not long or len(names) > 1):
            header, *body = layout([header, *body])
    pad = one_of("", " ")
    above = one_of([], [["Table 1: the economy"], []], [["Table 1", *[""] * (len(header) - 1)], []])
    if len(header) > 1:  # in a single column, an empty line is a missing value
        body.insert(draw(st.integers(0, len(body))), [])
    text = io.StringIO()
    quoting, end = one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), one_of("\n", "\r\n", "\r")
    writer = csv.writer(text, delimiter=sep, quoting=quoting, lineterminator=end)
    writer.writerows([*above, [name + pad for name in header], *body])
    # A lone column has no separator to detect, and "real wage" over "12 573" may be two.
    options = {"sep": sep} if len(header) == 1 else {}
    encoding = one_of("utf-8", "utf-8-sig", "utf-16", "cp1252")
    return table, text.getvalue().encode(encoding), options


@pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
@pytest.mark.parametrize("examples", [100, pytest.param(3000, marks=pytest.mark.slow)])
def test_random_tables_in_random_dialects(tmp_path, examples):
    @settings(max_examples=examples, derandomize=True)
    @given(tables_and_files())
    def check(case):
        table, content, options = case
        (tmp_path / "table.csv").write_bytes(content)
        result = read_table(tmp_path / "table.csv", **options)
        assert list(result) == list(table)
        assert list(result.index) == list(table.index)
        np.testing.assert_array_equal(result, table)

    check()
