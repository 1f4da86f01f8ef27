"""The route of a static step on a GPU, with a stand-in for the graph."""

import pyro
import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.graphs import mock_cuda_graphs
from tests.inference.test_static import (
    STEPS,
    _float64,  # noqa: F401
    branches,
    check_that_a_failed_step_is_undone,
    compare,
    random_script,
    simple,
)
from tests.inference.test_static_training import (
    FIRST,
    GAPPY,
    KINDS,
    Gradients,
    Losses,
    eagerly,
    pytestmark,  # noqa: F401
    replays,  # noqa: F401
)
from tests.svi_cases import short_fit

SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def _graphs():
    with mock_cuda_graphs():
        yield


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=SLOW) for i in range(1, 30))])
def test_random_models_and_guides_take_pyros_steps(seed):
    assert compare(lambda kind: random_script(seed, kind), tolerance=1e-7) == STEPS - 8


def test_new_minibatches_weights_and_rates_take_effect():
    def script(kind):
        options = {"optimizer": torch.optim.Adam, "optim_args": {"lr": 0.1}, "gamma": 0.9}
        svi = simple(kind, optimizer=pyro.optim.ExponentialLR(options))
        return svi, lambda i: (svi.step(torch.randn(4), (i + 1) / STEPS), svi.optim.step())[0]

    assert compare(script) == STEPS - 8


def test_a_graph_undoes_a_step_that_fails():
    check_that_a_failed_step_is_undone()


def refuse(*_):
    raise RuntimeError("operation not permitted when stream is capturing\nand so on")


def test_what_cannot_be_captured_is_left_to_pyro_with_one_line():
    def script(kind, *model):
        svi, y = simple(kind, *model), torch.randn(5)
        return svi, lambda i: svi.step(y)

    place = f"CUDA cannot capture it at {branches.__code__.co_filename}:"
    assert compare(lambda kind: script(kind, branches), warns=place) == 0
    with mock_cuda_graphs(refuse):
        assert compare(script, warns="not permitted when stream is capturing.") == 0


def test_a_graph_that_goes_wrong_is_caught_before_it_counts(monkeypatch):
    def script(kind):
        svi, y = simple(kind), torch.randn(5)
        return svi, lambda i: svi.step(y)

    monkeypatch.setattr("tests.graphs.Graph.replay", lambda _: None)
    assert compare(script, warns="a replay gives a loss") <= 2


@pytest.mark.parametrize(
    ("watcher", "options"),
    [
        (Losses, {}),
        pytest.param(Gradients, {}, marks=SLOW),
        pytest.param(Losses, {"data": GAPPY, "prior": None, "particles": 2}, marks=SLOW),
        *(pytest.param(Losses, x, id=name, marks=SLOW) for name, x in KINDS.items()),
    ],
)
def test_fit(watcher, options, replays):  # noqa: F811
    options = {"max_steps": 13} | options
    with eagerly():
        expected = short_fit(callbacks=[plain := Losses()], **options)
    found = short_fit(callbacks=[static := watcher()], **options)
    assert replays() == 13 - FIRST
    assert_close(static.seen, plain.seen, rtol=1e-6, atol=0)
    assert_close(found.guide.state_dict(), expected.guide.state_dict(), rtol=1e-5, atol=1e-6)


@SLOW
def test_the_deep_model(replays):  # noqa: F811
    def run():
        torch.manual_seed(0)
        model = tsv.models.DeepStateSpace(2, 2).double()
        return model.fit(GAPPY, steps=16, window=20, batch_size=2, kl_warmup=10)

    with eagerly():
        expected = run()
    assert_close(run(), expected)
    assert replays() == 16 - FIRST
