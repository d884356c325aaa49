import numpy as np
import pytest

fill, ldl = (pytest.importorskip(f"torch_admm._core.{name}") for name in ("fill", "ldl"))


def test_the_estimate_for_a_grid_is_near_its_work():
    nodes = np.arange(70 * 70).reshape(70, 70)
    rows, columns = np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()], np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    assert 0.5 < fill.estimated_work(rows, columns, 4900, 0, 1e10) / ldl.Pattern(rows, columns, 4900).work < 2


def test_the_estimate_for_a_full_matrix_is_a_sixth_of_its_cube():
    assert fill.estimated_work(*np.triu_indices(300), 300, 0, 1e10) == pytest.approx(300**3 / 6, rel=0.05)


def test_a_random_graph_is_known_to_fill_up():
    rows, columns = np.random.default_rng(0).integers(0, 20_000, (2, 100_000))
    assert fill.estimated_work(rows, columns, 20_000, 0, 1e6) > 1e6
