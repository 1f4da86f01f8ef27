"""What the user is told while chains run."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest

import torchstatvar as tsv
from torchstatvar.inference.nuts import _progress, _workers

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


@pytest.fixture
def said(capsys, monkeypatch):
    """Standard error of a fit of 40 transitions, by a clock under which each takes ``seconds``."""
    monkeypatch.setattr(_workers, "_SEND_EVERY", -1)  # so that the clock is read at each

    def said(seconds, **options):
        clock = itertools.accumulate(itertools.chain([0], seconds))
        monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=clock.__next__))
        y, size = np.random.default_rng(0).normal(size=(40, 1)), {"draws": 10, "warmup": 10}
        tsv.fit(y, 1, chains=2, cores=1, target_accept=0.9, **size, **options)
        return capsys.readouterr().err

    return said


def test_bars_show_what_remains_and_a_short_run_says_no_more(said):
    text = said([1] * 40)
    assert re.search(r"chain 1 .* 20/20 \[.*, 00:00 left, sampling\]", text)
    assert re.search(r"in all .* 40/40 \[.*, 00:00 left\]", text)
    assert "pace" not in text


def test_a_long_run_says_once_how_long_and_that_svi_exists(said):
    text = said([45] * 40)
    assert re.findall(r"will take about (.*?)\.", text) == ["30 minutes"]
    assert "method='svi'" in text and text.index("pace") < text.index("sampling")
    assert not said([45] * 40, progress=False)


def test_an_estimate_that_doubles_is_given_again(said):
    text = said([30, 510, *[270] * 38])
    assert re.findall(r"will take about (.*?)\.", text) == ["20 minutes", "3 hours"]
