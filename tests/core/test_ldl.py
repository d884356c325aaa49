import pytest
import torch

ldl = pytest.importorskip("torch_admm.kernels.ldl")


def quasi_definite(batch, n, m, density, seed=0):
    generator = torch.Generator().manual_seed(seed)
    mask = (torch.rand(n + m, n + m, generator=generator) < density).triu(1)
    K = torch.randn(batch, n + m, n + m, generator=generator, dtype=torch.float64) * mask
    K = K + K.mT
    signs = torch.cat([torch.ones(n), -torch.ones(m)])
    K = K + torch.diag_embed(signs * (K.abs().sum(2) + 0.1))
    rows, columns = (mask | torch.eye(n + m, dtype=torch.bool)).nonzero().T
    return K, rows, columns, torch.randn(batch, n + m, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("batch", [1, 3, 4, 9])
@pytest.mark.parametrize("density", [0.0, 0.03, 0.1, 0.3, 1.0])
def test_solves_agree_with_dense_algebra(batch, density):
    K, rows, columns, right = quasi_definite(batch, 40, 25, density)
    factors = ldl.analyse(rows, columns, 65).factor(K[:, rows, columns])
    torch.testing.assert_close(factors.solve(right), torch.linalg.solve(K, right), rtol=1e-10, atol=1e-12)
    assert factors.ok.all() and (factors.negative_pivots == 25).all()


def test_entries_may_repeat_and_lie_in_either_triangle():
    pattern = ldl.analyse(torch.tensor([0, 0, 1, 1, 0]), torch.tensor([0, 1, 0, 1, 0]), 2)
    x = pattern.factor(torch.tensor([[1.0, 0.5, 0.5, -1.0, 1.0]])).solve(torch.tensor([[4.0, -1.0]]))
    torch.testing.assert_close(x, torch.tensor([[1.0, 2.0]]))


@pytest.mark.parametrize("bad", [0.0, torch.nan, torch.inf])
def test_a_bad_sample_spoils_no_other(bad):
    K, rows, columns, right = quasi_definite(5, 6, 4, 0.4)
    values, good = K[:, rows, columns], torch.arange(5) != 1
    values[1] = bad
    factors = ldl.analyse(rows, columns, 10).factor(values)
    x = factors.solve(right)
    assert torch.equal(factors.ok, good) and x[1].isnan().all()
    torch.testing.assert_close(x[good], torch.linalg.solve(K, right)[good])


@pytest.mark.parametrize("large", [-(2**30), 2**30])
def test_one_matrix_serves_many_right_sides(monkeypatch, large):
    monkeypatch.setattr(ldl, "_LARGE", large)
    K, rows, columns, right = quasi_definite(6, 20, 10, 0.2)
    pattern = ldl.analyse(rows, columns, 30)
    factors = pattern.factor(K[:1, rows, columns])
    torch.testing.assert_close(factors.solve(right), torch.linalg.solve(K[0], right.T).T)
    torch.testing.assert_close(factors.solve(right[:1]), torch.linalg.solve(K[:1], right[:1]))
    assert not pattern.factor(0 * K[:1, rows, columns]).ok.any()


def test_the_order_avoids_the_fill_of_an_arrow():
    n, index = 50, torch.arange(50)
    rows, columns = torch.cat([index, 0 * index]), torch.cat([index, index])
    assert ldl.analyse(rows, columns, n).nonzeros == n - 1
    assert ldl.analyse(rows.clone(), columns, n) is ldl.analyse(rows, columns, n)


def test_wrong_shapes_are_named():
    index = torch.arange(3)
    with pytest.raises(ValueError, match="must lie in a matrix of 2"):
        ldl.analyse(index, index, 2)
    with pytest.raises(ValueError, match=r"values must have shape \(B, 3\)"):
        ldl.analyse(index, index, 3).factor(torch.ones(2, 4))
    with pytest.raises(ValueError, match=r"right must have shape \(2, 3\)"):
        ldl.analyse(index, index, 3).factor(torch.ones(2, 3)).solve(torch.ones(3, 3))
