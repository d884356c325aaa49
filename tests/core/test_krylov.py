import pytest
import torch

from torch_admm.linalg.krylov import cg, gmres, minres

F64 = torch.float64


def product(matrices):
    return lambda x: (matrices @ x[..., None])[..., 0]


@pytest.mark.parametrize("n", [1, 7, 150])
def test_each_sample_is_solved_whatever_its_size(n):
    root = torch.randn(4, n, n, dtype=F64) / n**0.5
    rhs = torch.randn(4, n, dtype=F64) * torch.tensor([[1e-20], [0], [1], [1e20]], dtype=F64)
    definite, general = root @ root.mT + 0.1 * torch.eye(n), root - root.mT + 0.05 * torch.eye(n)
    for matrices, x in (
        (definite, cg(product(definite), rhs)),
        (general, gmres(product(general), rhs, 1e-12, 5000)[0]),
    ):
        expected = torch.linalg.solve(matrices, rhs)
        assert ((x - expected).norm(dim=1) <= 1e-9 * expected.norm(dim=1)).all()


def test_gmres_deepens_its_basis_when_short_cycles_gain_nothing():
    rhs = torch.eye(100, dtype=F64)[:1]
    x, error = gmres(lambda x: x.roll(1, 1), rhs, 1e-12, 1000)
    torch.testing.assert_close(x, rhs.roll(-1, 1))
    assert error < 1e-12


@pytest.mark.parametrize("n", [3, 90])
def test_gmres_on_a_singular_system_is_finite_and_reports_what_is_left(n):
    diagonal, rhs = torch.arange(n, dtype=F64), torch.ones(2, n, dtype=F64)
    rhs[0, 0] = 0
    x, error = gmres(lambda x: diagonal * x, rhs, 1e-10, 1000)
    torch.testing.assert_close(x[:, 1:], (1 / diagonal[1:]).expand(2, -1), atol=1e-3, rtol=0)
    assert x.isfinite().all()
    assert error.tolist() == pytest.approx([0, n**-0.5], abs=1e-6)


def test_minres_solves_indefinite_systems_and_stops_at_least_squares():
    generator = torch.Generator().manual_seed(0)
    Q = torch.linalg.qr(torch.randn(40, 40, dtype=torch.float64, generator=generator)).Q
    values = torch.linspace(-2, 3, 40, dtype=torch.float64).repeat(4, 1)
    values[1, :5] = 0
    rhs = torch.randn(4, 40, dtype=torch.float64, generator=generator) * torch.tensor([[1e-30], [1], [0], [1e30]])

    def apply(x):
        return ((x @ Q) * values) @ Q.T

    x = minres(apply, rhs, 1e-10, 500)
    reached = ((rhs @ Q) * (values != 0)) @ Q.T
    assert ((apply(x) - reached).norm(dim=1) <= 1e-6 * rhs.norm(dim=1)).all()
    assert (x.norm(dim=1) <= 100 * rhs.norm(dim=1)).all()
