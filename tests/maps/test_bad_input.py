import pytest
import torch

import torchstatvar as tsv
from tests.cases import radius, random_a

A, EYE = torch.zeros(2, 3, 3), torch.eye(3)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((A[0], EYE), {}, r"a must have shape \(\.\.\., p, m, m\).*a\[None\]"),
        ((A[:0], EYE), {}, "p, m >= 1"),
        ((A[..., :2], EYE), {}, "a must have shape"),
        ((A, EYE[0]), {}, "sigma must have shape"),
        ((A, torch.eye(2)), {}, "a is for 3 series, but sigma is for 2"),
        ((A.expand(4, 2, 3, 3), EYE.expand(5, 3, 3)), {}, r"a \(4,\) and sigma \(5,\)"),
        ((A,), {}, "exactly one of sigma"),
        ((A, EYE), {"gamma0": EYE}, "exactly one of sigma"),
        ((A, EYE), {"root": "qr"}, "root must be"),
        ((A, EYE.to("meta")), {}, "a is on cpu, but sigma is on meta"),
        ((A / 0, EYE), {}, r"a must be finite.*\(0, 0, 0\) is nan"),
        ((A + torch.inf, EYE), {"root": "cholesky"}, "a must be finite"),
        ((A, EYE / 0), {}, "sigma must be finite"),
        ((A, -EYE), {}, "sigma is not positive definite: its smallest eigenvalue is -1"),
        ((A, torch.ones(3, 3)), {}, "sigma is not positive definite"),
        ((A,), {"gamma0": 0 * EYE}, "gamma0 is not positive definite"),
        ((A, EYE + torch.ones(3, 3).tril(-1) / 4), {}, "sigma is not symmetric"),
        ((A + 1e20, EYE), {}, "a is beyond what torch.float32 can hold"),
        ((A + 3 * EYE, 1e38 * EYE), {}, "beyond what torch.float32 can hold"),
    ],
)
def test_errors_name_the_argument_and_the_cause(args, options, message, both_paths):
    with pytest.raises(ValueError, match=message):
        tsv.to_var(*args, **options)


def test_arrays_are_not_tensors():
    with pytest.raises(TypeError, match=r"a must be a torch\.Tensor, not ndarray"):
        tsv.to_var(A.numpy(), EYE)


def test_unchecked_bad_input_gives_nan_only_where_it_is(both_paths):
    dyn = tsv.to_var(A, torch.stack([EYE, -EYE]), check=False)
    assert dyn.phi[0].isfinite().all()
    assert dyn.phi[1].isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e1, 1e2, 1e4, 1e8, 1e30])
@pytest.mark.parametrize("lags", [1, 4])
@pytest.mark.parametrize("held", ["sigma", "gamma0"])
def test_huge_a_is_stationary_or_refused(dtype, size, lags, held, both_paths):
    for large in (1, 2, 3, 3):
        u, _, vh = torch.linalg.svd(random_a(3, lags))
        a = (u * torch.tensor([size] * large + [0.5] * (3 - large)) @ vh).to(dtype)
        try:
            dyn = tsv.to_var(a, **{held: EYE})
        except tsv.DomainError as error:
            assert f"a is beyond what {dtype} can hold" in str(error)
            assert size ** (2 * lags) > 1e-3 / torch.finfo(dtype).eps
        else:
            assert radius(dyn.phi) < 1
            assert torch.linalg.eigvalsh(torch.stack([dyn.gamma0, dyn.sigma]).double()).min() > 0


def test_forward_map_refuses_an_explosive_phi():
    with pytest.raises(
        tsv.DomainError, match=r"phi is not stationary: its spectral radius is 1\.03"
    ):
        tsv.from_var(1.03 * EYE[None], EYE)
    with pytest.raises(tsv.DomainError, match="phi is not stationary"):
        tsv.from_var(torch.stack([EYE, EYE]) / 2, EYE)
    with pytest.raises(tsv.DomainError, match="phi must be finite"):
        tsv.from_var(A / 0, EYE)
    with pytest.raises(tsv.DomainError, match="sigma is not positive definite"):
        tsv.from_var(A, -EYE)


def test_forward_map_reaches_near_a_unit_root():
    rho = 1 - 1e-8
    a = tsv.from_var(rho * EYE[None].double(), EYE)
    torch.testing.assert_close(a[0], rho / (1 - rho**2) ** 0.5 * EYE.double(), rtol=1e-6, atol=0)


def test_partial_autocorrelations_must_contract():
    with pytest.raises(tsv.DomainError, match="singular values below 1, but has one of 1"):
        tsv.maps.from_pacf(EYE)
    with pytest.raises(tsv.DomainError, match="rounds to 1"):
        tsv.maps.to_pacf(1e5 * EYE)
