import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from experiments.sequences import ett, networks, silverbox, tracking
from experiments.sequences.louder import louder
from experiments.sequences.soap import Soap
from tests.test_docs import ROOT

CONFIG = yaml.safe_load((ROOT / "configs" / "silverbox.yaml").read_text())


def test_the_rivals_are_of_one_size_and_the_unconstrained_one_starts_as_ours():
    nets = {}
    for name, sizes in CONFIG["models"].items():
        torch.manual_seed(0)
        nets[name] = networks.NETWORKS[name](**sizes).eval()
        assert sum(x.numel() for x in nets[name].parameters()) == pytest.approx(1280, rel=0.03)
    u = torch.randn(1, 30, 1)
    torch.testing.assert_close(nets["unconstrained"](u), nets["dense"](u))


def test_the_stack_converges_on_its_feedback_loop():
    torch.manual_seed(0)
    net, u = networks.NETWORKS["dense"](**CONFIG["models"]["dense"]).eval(), torch.randn(1, 200, 1)
    state, feedback, path = None, 0, []
    for drive in net.first(u).split(1, 1):
        x, state = net.layer(drive + networks._FEEDBACK * feedback, state)
        feedback = net.perceptron(x)
        path.append(x)
    torch.testing.assert_close(net(u), net.last(torch.cat(path, 1)))


def test_silverbox_keeps_finished_runs_and_adds_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(networks, "_SAFE_DEPTH", 1)
    monkeypatch.setattr(silverbox, "louder", lambda rows, loudest: rows)
    volts = pd.DataFrame(np.random.default_rng(0).normal(size=(silverbox.END, 2)))
    volts.to_csv(tmp_path / "volts.csv", header=["V1", "V2"], float_format="%.2f")
    options = CONFIG | {"out": str(tmp_path), "data": str(tmp_path / "volts.csv")}
    options |= {"seconds": 0.01, "trial_seconds": 0.01, "rates": [0.01], "only": ["diagonal"]}
    silverbox.silverbox(**options | {"seeds": [0]})
    (first,) = tmp_path.glob("*.json")
    first.write_text(marked := json.dumps(json.loads(first.read_text()) | {"steps": -1}))
    silverbox.silverbox(**options | {"seeds": [0, 1]})
    assert first.read_text() == marked and len(list(tmp_path.glob("*.json"))) == 2


@pytest.mark.slow
def test_the_louder_rows_are_what_a_cubic_spring_would_answer():
    def spring(u):
        y = torch.zeros_like(u)
        for t in range(2, len(u)):
            y[t] = u[t] + 0.9 * y[t - 1] - 0.5 * y[t - 2] - 0.02 * y[t - 1] ** 3
        return torch.stack([u, y], 1)

    training = 0.3 * torch.randn(
        400, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    found = louder(spring(training), 0.42)
    assert found[-2000:, 0].std() == pytest.approx(0.42, rel=0.1)
    torch.testing.assert_close(found[100:], spring(found[:, 0])[100:])


def test_a_simulation_starts_at_the_network_s_own_rest():
    torch.manual_seed(0)
    net, rows = networks.Gru(4), torch.zeros(20, 2)
    rows[:, 1] = net(torch.zeros(1, 2000, 1))[0, -1, 0].item()
    assert silverbox.error(net, rows, 0) < 1e-6


def test_parameters_of_one_shape_move_as_they_would_alone():
    torch.manual_seed(0)
    together, apart = ([torch.zeros(3, 3, requires_grad=True) for _ in "ab"] for _ in "ab")
    optimizers = [Soap(together), *(Soap([x]) for x in apart)]
    for grads in torch.randn(30, 2, 3, 3):
        for x, grad in zip(together + apart, [*grads, *grads], strict=True):
            x.grad = grad
        for optimizer in optimizers:
            optimizer.step(0.1)
    torch.testing.assert_close(together, apart)


def test_ett_averages_only_the_origins_with_a_whole_horizon():
    future, zeros = torch.arange(4.0)[:, None], torch.zeros(3, 4, 1)
    found = ett.scores(zeros, zeros + 1, future, 2)
    assert found["mse"] == pytest.approx((0 + 1 + 1 + 4 + 4 + 9) / 6)
    assert found["coverage"] == pytest.approx(3 / 6)


def test_modular_arithmetic_has_the_usual_precedence():
    tokens, answers = tracking.modular_arithmetic(50, 12)
    for row, found in zip(tokens.tolist(), answers.tolist(), strict=True):
        text = "".join("01234+-*"[x] for x in row)
        assert found[2::2] == [eval(text[:end]) % 5 for end in range(3, 12, 2)]
