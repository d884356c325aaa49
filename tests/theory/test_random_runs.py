"""Whenever a guarantee holds, the merit function falls and the run does not diverge."""

import random

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_admm as ta
from tests.solvers.block_problems import Wavy, randn
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm import surrogates

BATCH, N = 8, 3
PRIORS = [
    lambda: fn.L0(0.3),
    lambda: fn.MCP(0.5, 1.5),
    lambda: fn.LHalf(0.4),
    lambda: fn.CappedL1(0.5, 1.0),
    lambda: fn.Sparse(1),
    lambda: fn.FiniteSet([-1, 0, 2]),
    lambda: fn.L1(0.3),
]
SOLVERS = [ta.DouglasRachford, ta.ADMM, ta.ProximalADMM, ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM]


def random_problem(pick, solver):
    """With constants that are known, so that the guarantee before the run is already final."""
    center, size = 3 * randn(BATCH, N), pick([0.1, 1.0, 10.0])
    f = pick([fn.SquaredL2(size, center), fn.LeastSquares(size * randn(2, N), center[:, :2]), Wavy(center)])
    A = torch.linalg.qr(randn(N, N))[0] * torch.linspace(1, pick([1.0, 1.1, 2.0]), N)
    A = None if isinstance(f, Wavy) else pick([None, A, A[:2]])
    if solver is ta.DouglasRachford or pick([True, False, False]):
        return ta.Composite(f, pick(PRIORS)(), None if solver is ta.DouglasRachford else A, x0=randn(BATCH, N))
    rows, many = N if A is None else len(A), solver in SOLVERS[4:]
    operators = [pick([None, randn(rows, 2)]) for _ in range(pick([1, 2]) if many else 1)]
    blocks = [ta.Block(pick(PRIORS)(), B, randn(BATCH, rows if B is None else 2)) for B in operators]
    coupling = None
    if many and pick([True, False]):
        read = pick([len(blocks), len(blocks) + 1])
        blocks += [ta.Block(fn.L1(0.1), op.Zero(), randn(BATCH, 1))] * pick([0, 1])
        # Its Hessian is at most 1ᵀ1, of at most 10 entries.
        coupling = fn.Smooth(lambda *xs: 1 + torch.cat(xs[:read], 1).sum(1).cos(), 10.0, bounded_below=True)
    return ta.Constrained([*blocks, ta.Block(f, A)], randn(BATCH, rows), coupling)


def random_options(pick, solver, problem):
    if solver in SOLVERS[:2]:
        return {"relaxation": pick([0.5, 1.0, 1.9, 2.0]), "acceleration": pick([None, None, "lbfgs"])}
    step = {"dual_step": pick([0.3, 1.0, 1.7])}
    if solver is ta.ProximalADMM:
        return step | {"proximal": (pick([0, 1.0]), pick([None, 0.5, 5.0]))}
    if solver is ta.VariableMetricADMM:
        metric = pick([None, 3.0, ta.FullSplitting(), lambda k: 1 + k % 3])
        return step | {"proximal": (0.5, metric), "linearize": pick([True, False]), "rates": pick([True, False])}
    if solver is ta.SequentialADMM:
        return {"inertia": pick([0.05, 0.2, 0.4]), "linearize": problem.coupling is not None or pick([True, False])}
    concave = hasattr(problem.blocks[0].function, "slope_jumps")
    first = pick([None, surrogates.Proximal(0.5), surrogates.Reweighted() if concave else None])
    return step | {
        "inertia": pick([0, 0.1, 0.4, "nesterov"]),
        "smooth_inertia": pick([0.0, 0.0, 0.2]),
        "kappa": [pick([None, 30.0])] + [None] * (len(problem.blocks) - 1),
        "surrogates": [first] + [None] * (len(problem.blocks) - 1),
    }


def covered_samples(seed):
    """Runs a batch at penalties on both sides of the range's edge, checks it, and counts those that were covered."""
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    solver = pick(SOLVERS)
    problem = random_problem(pick, solver)
    name = "step" if solver is ta.DouglasRachford else "penalty"
    options = random_options(pick, solver, problem) | {"tol": 0}
    try:
        edge = solver(**{name: "certified"}, max_iter=1, **options)(problem).state
    except ValueError:
        return 0
    penalty = edge.penalty * torch.tensor([0.05, 0.3, 0.6, 0.9, 0.96, 1, 1.5, 10], dtype=torch.float64)
    if solver is ta.SequentialADMM:
        options["proximal"] = edge.proximal[0]
    run = solver(**{name: 1 / penalty if name == "step" else penalty}, max_iter=25, history=True, **options)
    before, solution = run.guarantee(problem), run(problem)
    merit, covered = solution.history["merit"], before.mask
    assert (solution.status[covered] <= ta.Status.MAX_ITER).all(), before
    if before.monotone:
        assert (merit.diff(dim=0) <= 1e-9 * (1 + merit.abs().amax(0)))[:, covered].all(), before
    assert torch.equal(solution.guarantee.mask, covered), solution.guarantee
    return int(covered.sum())


def test_a_run_keeps_what_its_guarantee_promised_before_it():
    counts = []

    @settings(max_examples=36, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**31))
    def check(seed):
        counts.append(covered_samples(seed))

    check()
    assert sum(0 < count < BATCH for count in counts) >= 10
