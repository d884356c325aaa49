"""The factors of P + diag(σ) + AᵀWA, against dense algebra, on a CPU's branches and on a GPU's."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

from benchmarks.counting import Launches
from benchmarks.harness import without_kernels
from torch_admm.linalg.matrices import Matrices
from torch_admm.linalg.normal import NormalMatrix
from torch_admm.linalg.sparse import Entries, joined, of_dense
from torch_admm.linalg.terms import Rows

F64 = torch.float64
ROOM = 2**26


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def band(n, width):
    return torch.ones(n - width, n).triu().tril(width)


def chain(steps, states=4, inputs=2):
    stage = torch.cat([torch.ones(states, states + inputs), torch.eye(states)], 1)
    A = torch.zeros(steps * states, steps * (states + inputs) + states)
    for t in range(steps):
        A[t * states : (t + 1) * states, t * (states + inputs) :][:, : stage.shape[1]] = stage
    return A


def grid(k):
    return torch.cat([torch.kron(band(k, 1), torch.eye(k)), torch.kron(torch.eye(k), band(k, 1))])


# Each gives the pattern of A, and the size of the blocks of W.
PATTERNS = {
    "band": lambda: (band(600, 3), 1),
    "chain": lambda: (chain(100), 1),
    "chain of cones": lambda: (chain(100), 4),
    "grid": lambda: (grid(24), 1),
    "arrow": lambda: (torch.cat([torch.eye(500), torch.ones(500, 12)], 1), 1),
    "arrow of cones": lambda: (torch.cat([torch.ones(510, 9), torch.eye(510)], 1), 3),
    "bent arrow": lambda: (torch.cat([torch.eye(400), normal(400, 24) > 0.3, normal(400, 150, seed=1) > 2.8], 1), 1),
    "separate blocks": lambda: (torch.block_diag(*[torch.ones(2, 2 + k % 7) for k in range(100)]), 2),
    "scattered": lambda: (normal(400, 600) > 2.6, 1),
    "long rows": lambda: (torch.cat([band(900, 1), torch.ones(2, 900)]), 1),
    "dense": lambda: (torch.ones(30, 20), 1),
}


class System:
    def __init__(self, name, batch=3, shared=False, device="cpu"):
        pattern, k = PATTERNS[name]()
        (m, n), self.batch = pattern.shape, batch
        self.A = (pattern * normal(1 if shared else batch, m, n)).to(device)
        self.P = (torch.diag(normal(n, seed=1).relu()) + 0.0).to(device)[None]
        roots = normal(batch, m // k, k, k, seed=2).to(device)
        self.blocks, self.sigma = roots @ roots.mT, (normal(batch, n, seed=3).abs() + 0.1).to(device)
        self.spans, self.rhs = [Rows(0, m, k)], normal(batch, n, seed=4).to(device)
        self.matrices = Matrices(of_dense(self.P), of_dense(self.A), n, m)

    def normal(self, room=ROOM):
        with without_kernels():
            return NormalMatrix.of(self.matrices, self.spans, 64, room, 1e18)

    def solve(self, normal, jitter=None):
        return normal.factor([self.blocks.flatten(1)], self.sigma, jitter)(self.rhs)

    def dense(self):
        scaled = (self.blocks @ self.A.unflatten(1, self.blocks.shape[1:3])).flatten(1, 2)
        return self.P + torch.diag_embed(self.sigma) + self.A.mT @ scaled


@pytest.fixture(params=["host", "queue", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    with Launches() if request.param == "queue" else contextlib.nullcontext():
        yield "cuda" if request.param == "cuda" else "cpu"


@pytest.mark.parametrize("name", PATTERNS)
def test_the_solve_is_that_of_the_dense_matrix(name, device):
    for batch, shared in ((2, False), (8, True)):
        system = System(name, batch, shared, device)
        found = system.normal()
        assert found.kind == ("dense" if name == "dense" else "sparse")
        assert_close(system.solve(found), torch.linalg.solve(system.dense(), system.rhs), atol=1e-11, rtol=0)
        assert torch.equal(system.solve(found), system.solve(found))


@pytest.mark.parametrize("name", PATTERNS)
def test_the_end_of_an_interior_point_run_is_solved_as_well_as_by_dense_factors(name, device):
    system = System(name, 3, device=device)
    active = (normal(3, system.blocks.shape[1], 1, 1, seed=5) > -0.5).to(device)
    system.blocks, system.sigma = system.blocks * torch.where(active, 1e11, 1e-9), system.sigma * 1e-9
    jitter, matrix = torch.full_like(system.sigma[:, :1], 1e-14), system.dense()
    matrix.diagonal(0, 1, 2).mul_(1 + jitter)
    system.rhs, unit = (matrix @ system.rhs[..., None])[..., 0], matrix.diagonal(0, 1, 2).sqrt()

    def backward_error(x):
        return (((matrix @ x[..., None])[..., 0] - system.rhs) / unit).norm(dim=1) / (x * unit).norm(dim=1)

    dense = torch.cholesky_solve(system.rhs[..., None], torch.linalg.cholesky(matrix))[..., 0]
    # The root may get the jitter twice.
    assert (backward_error(system.solve(system.normal(), jitter)) <= 10 * backward_error(dense) + 2e-14).all()


@pytest.mark.parametrize("name", ["chain", "separate blocks", "arrow", "long rows", "dense"])
@pytest.mark.parametrize("place", [0, 7, -1])
def test_a_sample_that_is_not_definite_gets_nan_and_changes_no_other(name, place, device):
    system = System(name, device=device)
    before = system.solve(found := system.normal())
    system.sigma[1, place] = -1e6
    after = system.solve(found)
    assert after[1].isnan().all() and torch.equal(after[::2], before[::2])


@pytest.mark.parametrize("name", ["chain", "long rows", "arrow of cones", "dense"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_without_room_is_factored_in_chunks_and_nothing_is_read(name, shared):
    system = System(name, 13, shared)
    with Launches():
        whole = system.normal()
        chunked = system.normal(room=2 * ROOM // whole.chunk + 2)
        expected = system.solve(whole)
    with Launches() as counted:
        found = system.solve(chunked)
    assert chunked.chunk == 2 and not counted.reads and not counted.uploads
    assert_close(found, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", PATTERNS)
def test_a_gpu_is_charged_no_more_for_its_factors_than_a_cpu(name):
    system = System(name, 2, shared=True)
    on_cpu = system.normal(), NormalMatrix.of(system.matrices, system.spans, 64, ROOM, 1e18)
    with Launches():
        assert system.normal().work <= min(normal.work for normal in on_cpu)


def test_a_sample_without_room_is_refused():
    assert System("grid").normal(room=2000) is None


@pytest.mark.parametrize("batch", [1, 9])
def test_matrices_with_no_entries_leave_the_diagonal(batch, device):
    nothing, sigma = of_dense(torch.zeros(500, 500, dtype=F64, device=device)), normal(batch, 500).exp().to(device)
    matrices = Matrices(nothing, nothing, 500, 500)
    assert not any(times(sigma).any() for times in (matrices.times, matrices.transposed_times, matrices.hessian_times))
    solve = NormalMatrix.of(matrices, [Rows(0, 500, 1)], batch, ROOM, 1e18).factor([sigma], sigma)
    assert_close(solve(sigma.square()), sigma)


@pytest.mark.parametrize(("batch", "shared"), [(2, True), (2, False), (9, True), (9, False)])
def test_entries_may_repeat_and_come_in_any_order(batch, shared, device):
    n, generator = 400, torch.Generator().manual_seed(0)
    rows, columns = torch.randint(n, (2, 300), generator=generator).repeat(1, 3).to(device)
    given, x = Entries(rows, columns, normal(1 if shared else batch, 900).to(device)), normal(batch, n).to(device)
    dense = torch.stack([x.new_zeros(n, n).index_put_((rows, columns), own, True) for own in given.values])
    matrices = Matrices(joined([given, given.transposed()]), given, n, n)
    assert_close(matrices.times(x), (dense @ x[..., None])[..., 0])
    assert_close(matrices.transposed_times(x), (dense.mT @ x[..., None])[..., 0])
    assert_close(matrices.hessian_times(x), ((dense + dense.mT) @ x[..., None])[..., 0])
