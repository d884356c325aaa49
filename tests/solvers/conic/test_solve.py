import copy
import pickle

import numpy as np
import pytest
import torch

from torch_admm import Status
from torch_admm.kernels.conic.layout import Cones, Layout

conic = pytest.importorskip("torch_admm.kernels.conic.solve")

KINDS = {
    "linear": Cones(3, 25),
    "second-order": Cones(2, 4, (3, 3, 5, 8, 2)),
    "semidefinite": Cones(2, 2, semidefinite=(4, 5)),
    "exponential": Cones(1, 3, exponential=8),
    "power": Cones(1, 2, power=(0.5, 0.1, 0.9, 0.3, 0.02, 0.7)),
    "mixed": Cones(2, 5, (4, 3), (3,), 2, (0.4,)),
}
every_kind = pytest.mark.parametrize("cones", KINDS.values(), ids=KINDS)


def solved(p, max_iter=1000):
    return conic.solve(conic.Structure(p.layout), p.entries, p.q, p.b, 1e-6, max_iter)


@every_kind
@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("decades", [0, 4])
def test_finds_the_solution_that_the_program_was_built_around(programs, cones, degenerate, decades):
    p = programs(cones, 12, 12, degenerate=degenerate, decades=decades)
    result = solved(p)
    assert (result.status == Status.CONVERGED).all()
    assert abs((result.x - p.x) / p.units).max() < 1e-6


@every_kind
@pytest.mark.parametrize("rank", [0, 4])
def test_finds_the_least_cost_without_strict_convexity(programs, cones, rank):
    p = programs(cones, 12, rank, degenerate=True, decades=3)
    result = solved(p)
    cost, least = (np.einsum("bi,bij,bj->b", x, p.P, x) / 2 + (p.q * x).sum(1) for x in (result.x, p.x))
    assert (result.status == Status.CONVERGED).all()
    assert (abs(cost - least) < 1e-8 * abs(p.q * p.x).sum(1)).all()


@every_kind
@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED], ids=["infeasible", "unbounded"])
def test_certifies_that_there_is_no_solution(programs, cones, rank, status):
    found = solved(programs(cones, 12, rank, outcome=status.name.lower(), decades=2)).status
    assert set(found) <= {status, Status.MAX_ITER} and (found == status).sum() >= 7


@every_kind
def test_the_response_is_that_of_central_differences(programs, cones):
    p, rng, h = programs(cones, 12, 12, batch=5), np.random.default_rng(1), 1e-6
    dq, db = rng.standard_normal(p.q.shape), rng.standard_normal(p.b.shape)
    # Moving b along A's range keeps dependent active rows consistent.
    db = np.einsum("bij,bj->bi", p.A, db[:, :12])
    dx, _, error = solved(p).respond(-dq, db)
    above, below = (solved(p._replace(q=p.q + t * dq, b=p.b + t * db)).x for t in (h, -h))
    assert error.max() < 1e-8
    np.testing.assert_allclose(dx, (above - below) / (2 * h), atol=1e-4, rtol=1e-4)


def test_a_sample_does_not_depend_on_its_neighbours(programs, monkeypatch):
    p = programs(KINDS["mixed"], 12, 12, batch=11)
    expected = solved(p)
    p.q[1, 0], p.A[2, 0, 0], p.b[4], p.P[7] = np.nan, np.inf, 1e300, -p.P[7]
    monkeypatch.setattr(conic, "_CACHE", 1)
    result, good = solved(p), [0, 3, 5, 6, 8, 9, 10]
    assert result.status[[1, 2, 7]].tolist() == [Status.NON_FINITE, Status.NON_FINITE, Status.INVALID]
    np.testing.assert_allclose(result.x[good], expected.x[good], atol=1e-12)
    moves = [r.respond(np.ones_like(p.q), np.zeros_like(p.b))[0] for r in (result, expected)]
    np.testing.assert_allclose(moves[0][good], moves[1][good], atol=1e-9)
    assert not moves[0][[1, 2, 7]].any()


def test_watching_changes_nothing(programs):
    p = programs(KINDS["mixed"], 12, 12, batch=6, decades=3)
    watched, expected = conic.solve(conic.Structure(p.layout), p.entries, p.q, p.b, 1e-6, 1000, traced=True), solved(p)
    counts = np.array([count for _, _, count in watched.trace()])
    assert (watched.x == expected.x).all() and (counts[-1] == expected.iterations).all()
    assert (counts[0] == 1).all() and set(np.diff(counts, axis=0).ravel()) == {0, 1}


@every_kind
def test_a_lone_sample_with_a_large_factor_gets_its_answer_in_a_batch(programs, cones, monkeypatch):
    monkeypatch.setattr("torch_admm.kernels.ldl._LARGE", -(2**30))
    p = programs(cones, 12, 12, batch=2)
    alone = conic.solve(conic.Structure(p.layout), p.entries[:1], p.q[:1], p.b[:1], 1e-6, 1000)
    np.testing.assert_allclose(alone.x, p.x[:1], atol=1e-8)
    np.testing.assert_allclose(
        alone.respond(p.q[:1], 0 * p.b[:1])[0], solved(p).respond(p.q, 0 * p.b)[0][:1], atol=1e-8
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_of_a_structure_reads_its_own_arrays(programs, clone):
    p = programs(KINDS["mixed"], 12, 12)
    conic.solve(original := conic.Structure(p.layout), p.entries, p.q, p.b, 1e-6, 1000)
    structure = clone(original)
    original.centre[:] = original.cones[-1].parameters[:] = np.nan
    np.testing.assert_allclose(conic.solve(structure, p.entries, p.q, p.b, 1e-6, 1000).x, p.x, atol=1e-8)


def test_stops_at_max_iter(programs):
    result = solved(programs(KINDS["linear"], 12, 12), max_iter=3)
    assert (result.status == Status.MAX_ITER).all() and (result.iterations == 3).all()


def test_a_bound_may_be_infinite_or_stand_for_that():
    # Maximise x subject to x ≤ b₀ and x ≤ b₁.
    none, layout = np.zeros(0, int), (np.arange(2), np.zeros(2, int))
    structure = conic.Structure(Layout(1, (none, none), layout, Cones(nonnegative=2)))
    b = np.array([[1, np.inf], [1, 1e30], [1e20, 1e9], [np.inf, np.inf], [1, -np.inf]])
    result = conic.solve(structure, np.ones((1, 2)), -np.ones((5, 1)), b, 1e-6, 1000)
    assert result.status.tolist() == [0, 0, 0, Status.UNBOUNDED, Status.INFEASIBLE]
    np.testing.assert_allclose(result.x[:3, 0], [1, 1, 1e9], rtol=1e-10)


@pytest.mark.parametrize("steps", [15, 25, 40, 60])
@pytest.mark.parametrize("sign", [1, -1], ids=["highest", "lowest"])
def test_a_far_solution_is_never_called_infeasible_or_unbounded(steps, sign):
    # The highest last entry under x₀ ≤ 1 and x' ≤ 3x, or the lowest over them.
    none, index = np.zeros(0, int), np.arange(steps)
    places, eye = (np.r_[index, index[1:]], np.r_[index, index[:-1]]), sign * np.eye(steps)
    structure = conic.Structure(Layout(steps, (none, none), places, Cones(nonnegative=steps)))
    entries = sign * np.r_[np.ones(steps), np.full(steps - 1, -3.0)]
    result = conic.solve(structure, entries[None], -eye[-1:], eye[:1], 1e-6, 1000)
    if steps == 15 or result.status != Status.MAX_ITER:
        assert result.status == Status.CONVERGED
        assert result.x[0, -1] == pytest.approx(3.0 ** (steps - 1), rel=1e-5)


def test_threads_share_a_batch(programs, monkeypatch):
    p, before = programs(KINDS["mixed"], 12, 12, batch=21), torch.get_num_threads()
    monkeypatch.setattr(conic, "_CACHE", 1)
    torch.set_num_threads(2)
    try:
        result = solved(p)
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(result.x, p.x, atol=1e-8)
