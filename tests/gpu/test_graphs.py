"""Capture as a CUDA graph. A failed capture can spoil the process, so this file has its own."""

import pytest
import torch

from tests.svi_cases import quiet
from tests.test_device_steps import loss_and_gradients
from torchstatvar.parts import isolated

pytestmark = [quiet, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")]


@pytest.mark.parametrize("kind", ["var", "deep"])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_a_step_is_captured(kind, root):
    step, graph = loss_and_gradients(kind, root, "cuda"), torch.cuda.CUDAGraph()
    with isolated(1, torch.device("cuda", 0)):
        with torch.cuda.stream(torch.cuda.Stream()):
            step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph):
            results = step()
        graph.replay()
    assert all(x.isfinite().all() for x in results)
