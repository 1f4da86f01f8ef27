import copy
import functools
import io

import pytest
import scipy.linalg
import scipy.signal
import torch
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad, jvp, stack_module_state, vmap
from torch.testing import assert_close

import torchstatvar as tsv
from torchstatvar.nn import StateSpaceLayer, _state_space_layer


def build(width=3, states=6, block=3, selective=False):
    layer = StateSpaceLayer(width, states, block, selective=selective, dtype=torch.float64)
    with torch.no_grad():
        layer.a += torch.randn_like(layer.a)
        for x in list(layer.parameters())[3:]:
            x.normal_(std=0.3)
    return layer


@pytest.fixture(params=["fixed", "selective"])
def make(request):
    return functools.partial(build, selective=request.param == "selective")


def inputs(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def gradients(run, layer, u):
    y, state = run(u)
    return torch.autograd.grad(y.square().sum() + state.sum(), list(layer.parameters()))


@pytest.mark.parametrize(("states", "block"), [(4, 1), (6, 3), (16, 8), (22, 11)])
def test_it_is_scipys_linear_system(both_paths, states, block):
    layer, u, start = build(3, states, block), inputs(37, 3), inputs(states)
    a, b, c, d = (x.detach() for x in layer.parameters())
    dyn = tsv.to_var((layer.anchor + a)[:, None], gamma0=torch.eye(block), root="cholesky")
    phi = scipy.linalg.block_diag(*dyn.phi[:, 0])
    b, c = scipy.linalg.block_diag(*dyn.scales[:, 1]) @ b.numpy(), c.numpy()
    system = phi, b, c @ phi, c @ b + d.diag().numpy(), 1
    _, expected, x = scipy.signal.dlsim(system, u.numpy(), x0=start.numpy())
    y, state = layer(u, start)
    assert_close(y, torch.tensor(expected))
    assert_close(state, torch.tensor(phi @ x[-1] + b @ u[-1].numpy()))


@pytest.mark.parametrize(
    ("states", "block"),
    [(36, 4), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(3, 1), (16, 8), (17, 17)])],
)
def test_a_selective_layer_maps_a_matrix_at_each_step(both_paths, states, block):
    layer, u, start = build(3, states, block, True), inputs(2, 11, 3), inputs(2, states)

    def by_hand(u):
        size = (1 + layer.anchor.square().mean((1, 2), keepdim=True)).sqrt()
        z = u @ layer.features.T
        a = layer.anchor + layer.a + size * torch.einsum("ijkw,btw->btkij", layer.select, z)
        a = a * (z @ layer.gate.T).exp()[..., None, None]
        lower = torch.linalg.cholesky(torch.eye(block) + a @ a.mT)
        x, path, drive = start.view(2, -1, block, 1), [], u @ layer.b.T
        for t in range(11):
            x = torch.linalg.solve(lower[:, t], a[:, t] @ x + drive[:, t].view(x.shape))
            path.append(x.flatten(1))
        return torch.stack(path, 1) @ layer.c.T + layer.d * u, path[-1]

    run = functools.partial(layer, state=start)
    assert_close(run(u), by_hand(u))
    assert_close(gradients(run, layer, u), gradients(by_hand, layer, u), rtol=1e-6, atol=1e-6)


def test_a_selective_layer_starts_as_the_fixed_one():
    layer, fixed = StateSpaceLayer(3, 8, 4, selective=True), StateSpaceLayer(3, 8, 4)
    fixed.load_state_dict(layer.state_dict(), strict=False)
    assert_close(layer(u := inputs(2, 50, 3)), fixed(u), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("scale", [0, 1e3, 1e12, 1e30])
@pytest.mark.parametrize("draw", [torch.randn, torch.ones])
def test_no_input_makes_a_selective_state_grow(scale, draw):
    layer, start = build(2, 8, 4, True), inputs(8)
    layer.select.data, layer.b.data = scale * draw(4, 4, 2, 16).double(), 0 * layer.b
    layer.features.data.abs_()
    layer.gate.data = torch.tensor([[1e3], [0.1]]).double().repeat(1, 16)
    assert layer(inputs(20_000, 2).abs(), start)[1].norm() <= start.norm()


def test_weight_decay_keeps_the_memory(make):
    layer = StateSpaceLayer(4, 8, 4, half_lives=(1000, 1000), **make.keywords)
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.1, weight_decay=0.1)
    for _ in range(300):
        for x in layer.parameters():
            x.grad = torch.zeros_like(x)
        optimizer.step()
    found = tsv.process.half_lives(layer.phi[:, None])
    assert_close(found, torch.full_like(found, 1000), rtol=1e-3, atol=0)


@pytest.mark.parametrize("selective", [False, True])
def test_a_cast_to_half_precision_keeps_the_transition(selective):
    layer = StateSpaceLayer(8, 8, selective=selective, half_lives=(1000, 1000))
    layer.a.data, u = torch.randn_like(layer.a), torch.randn(2, 2000, 8)
    (expected := layer(u)[0]).sum().backward()
    found = torch.nn.Sequential(layer).bfloat16()(u.bfloat16())[0]
    assert (found - expected).norm() < 0.01 * expected.norm()
    found.sum().backward()
    for x in layer, StateSpaceLayer(8, dtype=torch.bfloat16):
        assert (x.a.dtype, x.anchor.dtype, x.b.dtype) == (torch.float32,) * 2 + (torch.bfloat16,)
    assert layer.double().a.dtype == layer.anchor.dtype == torch.float64


@pytest.mark.parametrize("assign", [False, True])
def test_a_state_dict_from_before_the_anchor_has_its_answers(assign):
    old, new, u = torch.nn.Sequential(build()), torch.nn.Sequential(build()), inputs(2, 9, 3)
    stored = old.state_dict()
    stored["0.a"] = stored["0.a"] + stored.pop("0.anchor")
    new.load_state_dict(stored, assign=assign)
    assert_close(new(u), old(u), rtol=0, atol=0)
    assert "0.anchor" not in stored and not new[0].a.any()


def test_first_and_second_derivatives(make, both_paths):
    layer = make(2, 4, 2)

    def run(a, u, state):
        return functional_call(layer, {"a": a}, (u, state))

    args = [x.requires_grad_() for x in (inputs(2, 2, 2), inputs(2, 5, 2), inputs(2, 4))]
    assert torch.autograd.gradcheck(run, args, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(run, args, fast_mode=True)


def test_pieces_and_steps_are_the_whole_and_share_one_map(make, both_paths, monkeypatch):
    layer, u = make(), inputs(2, 4, 12, 3)

    def in_pieces(u):
        state, parts = None, []
        for piece in u.split([1, 5, 0, 1, 1, 4], -2):
            y, state = layer(piece, state)
            parts.append(y)
        return torch.cat(parts, -2), state

    assert_close(gradients(in_pieces, layer, u), gradients(layer, layer, u))
    whole = layer(u)
    monkeypatch.setattr(_state_space_layer, "_map", lambda *x, dtype: pytest.fail("mapped again"))
    assert_close(in_pieces(u), whole)


def test_no_change_of_weights_or_mode_meets_a_stale_map(make):
    layer, u = make(), inputs(2, 5, 3)
    with torch.inference_mode():
        layer(u)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1, fused=True)
    layer(u)[0].sum().backward()
    for change in (optimizer.step, layer.b.data.neg_, layer.a.data.neg_):
        layer(u), change(), (fresh := make()).load_state_dict(layer.state_dict())
        assert_close(layer(u), fresh(u))
    torch.save(copy.deepcopy(layer), file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(u), layer(u))


def test_padding_anywhere_is_as_if_it_were_not_there(make, both_paths):
    layer, u, start = make(), inputs(4, 6, 3), inputs(4, 6)
    mask = torch.tensor([[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 1, 0, 0, 1], [0] * 6]) > 0
    u[~mask] = torch.nan
    y, state = layer(u, start, mask=mask)
    alone = [layer(u[i, mask[i]], start[i]) for i in range(4)]
    expected = [torch.cat([x[0] for x in alone]), torch.stack([x[1] for x in alone])]
    assert_close([y[mask], state], expected)
    assert not y[~mask].any()
    assert_close(gradients(lambda _: (y, state), layer, u), gradients(lambda _: expected, layer, u))


@pytest.mark.parametrize("half_life", [0.5, 20, 1e4])
def test_the_state_has_unit_variance_at_any_memory(half_life):
    layer = StateSpaceLayer(8, 8, 4, half_lives=(half_life, half_life)).double()
    roots = tsv.process.half_lives(layer.phi[:, None])
    assert_close(roots, torch.full_like(roots, half_life), rtol=1e-3, atol=0)
    layer.a.data += torch.randn_like(layer.a)
    # A step is linear, so unit vectors give the variance that follows one of I.
    u, start = torch.eye(16).double().split(8, 1)
    state = layer(u[:, None], start)[1]
    for block in state.split(4, 1):
        assert_close(block.T @ block, torch.eye(4).double(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [0, 1e3, 1e12, 1e30])
@pytest.mark.parametrize("draw", [torch.randn, torch.ones])
def test_no_weights_make_the_state_grow(scale, draw):
    layer, start = StateSpaceLayer(1, 32), torch.randn(32)
    layer.a.data = scale * draw(4, 8, 8) - layer.anchor
    assert layer(torch.zeros(20_000, 1), start)[1].norm() <= start.norm()


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("selective", [False, True])
def test_the_state_stays_in_float32_under_half_precision(both_paths, half, selective):
    layer = StateSpaceLayer(8, 8, selective=selective, half_lives=(500, 500))
    u = torch.randn(2, 600, 8)
    expected, slopes = layer(u), gradients(layer, layer, u)
    with torch.autocast("cpu", half):
        y, state = layer(u)
        found = gradients(lambda _: (y.float(), state), layer, u)
    assert (y.dtype, state.dtype) == (half, torch.float32)
    assert_close((y.float(), state), expected, atol=0.05, rtol=0)
    assert (found[0] - slopes[0]).norm() < 0.05 * slopes[0].norm()
    assert [x.dtype for x in layer.to(half)(u.to(half))] == [half, torch.float32]
    assert layer(u.double())[0].dtype == torch.float64


def test_torch_func(make):
    layers, u = [make(), make()], inputs(2, 9, 3)
    layer, mask = layers[0], torch.rand(2, 9) < 0.7
    assert_close(vmap(lambda u, mask: layer(u, mask=mask))(u, mask), layer(u, mask=mask))

    def loss(weights, buffers, u):
        y, state = functional_call(layer, (weights, buffers), u)
        return y.square().sum() + state.sum()

    found = vmap(grad(loss))(*stack_module_state(layers), u)
    assert_close([x[1] for x in found.values()], gradients(layers[1], layers[1], u[1]))
    slopes = jvp(layer, (u,), (2 * u,))[1]
    assert_close(slopes, torch.autograd.functional.jvp(layer, u, 2 * u)[1])
    if not layer.selective:
        assert_close(slopes, layer(2 * u))


any_length = pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 fixes the length")


@any_length
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_one_compiled_graph_serves_every_length(make, backend):
    layer = make()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for steps, stance in ((9, "default"), (20, "fail_on_recompile")):
        u, mask = inputs(4, steps, 3), torch.rand(4, steps) < 0.7
        with torch.compiler.set_stance(stance):
            found = gradients(lambda u, mask=mask: compiled(u, mask=mask), layer, u)
        assert_close(found, gradients(lambda u, mask=mask: layer(u, mask=mask), layer, u))


@any_length
def test_an_export_serves_every_length_after_a_reload(make):
    layer, (batch, time) = make(), torch.export.dims("batch", "time")
    shapes = {"u": {0: batch, 1: time}, "state": {0: batch}}
    program = torch.export.export(layer, (inputs(2, 9, 3), inputs(2, 6)), dynamic_shapes=shapes)
    torch.export.save(program, file := io.BytesIO())
    again = torch.export.load(io.BytesIO(file.getvalue())).module()
    for steps in (1, 30):
        args = inputs(5, steps, 3), inputs(5, 6)
        assert_close(again(*args), layer(*args))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_an_onnx_file_serves_every_length(make, masked, tmp_path):
    runtime, _ = pytest.importorskip("onnxruntime"), pytest.importorskip("onnxscript")
    layer, (batch, time) = make().float().eval(), torch.export.dims("batch", "time")

    def example(*shape):
        more = {"state": torch.randn(shape[0], 6), "mask": torch.rand(shape) < 0.7}
        return {"u": torch.randn(*shape, 3)} | (more if masked else {})

    given, file = example(2, 9), tmp_path / "layer.onnx"
    shapes = {name: {0: batch} if name == "state" else {0: batch, 1: time} for name in given}
    torch.onnx.export(layer, (), file, kwargs=given, dynamic_shapes=shapes, dynamo=True)
    session = runtime.InferenceSession(file)
    for given in example(1, 1), example(5, 300):
        found = session.run(None, {name: x.numpy() for name, x in given.items()})
        assert_close([torch.from_numpy(x) for x in found], layer(**given), rtol=0, atol=1e-4)
    with pytest.raises(NotImplementedError, match="dynamo=True"):
        torch.onnx.export(torch.nn.Sequential(layer), (given["u"],), file, dynamo=False)


def test_meta_and_fake_devices(make):
    with torch.device("meta"):
        layer, u, mask = make(), inputs(2, 9, 3), torch.ones(2, 9, dtype=torch.bool)
    assert gradients(lambda u: layer(u, mask=mask), layer, u)[0].is_meta
    with FakeTensorMode(allow_non_fake_inputs=True), tsv.use_compiled(False):
        assert vmap(layer)(u)[0].shape == layer(u)[0].shape == u.shape
    layer.to_empty(device="cpu").reset_parameters()
    assert layer(inputs(2, 9, 3))[0].isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, u: f(u, torch.zeros(1, 2, 6)), r"state must have shape \(2, 6\).*\(1, 2, 6\)"),
        (lambda f, u: f(u[:, 0], torch.zeros(2, 6)), r"state must have shape \(6,\)"),
        (lambda f, u: f(u, (u, u)), "state must be a torch.Tensor"),
        (lambda f, u: f(u.mT), r"u must have shape \(..., time, 3\)"),
        (lambda f, u: f(u.long()), "u must be floating point"),
        (lambda f, u: f(torch.nn.utils.rnn.pack_sequence(list(u))), "pass a mask"),
        (lambda f, u: f(u, mask=torch.ones(2, 5)), "mask must be boolean"),
        (lambda f, u: f(u, mask=u > 0), r"mask must have shape \(2, 5\)"),
        (lambda f, u: StateSpaceLayer(3, 12), "multiple of block.*block=4"),
        (lambda f, u: StateSpaceLayer(0), "width must be a whole number"),
        (lambda f, u: StateSpaceLayer(3, half_lives=(9, 2)), "shortest, longest"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(build(), inputs(2, 5, 3))
