"""The layers, solvers, problems, functions and operators of which a release's pickles are stored."""

import torch
from torch import nn

import torch_admm as ta
from tests.functions.conftest import CATALOGUE as FUNCTIONS
from tests.operators.conftest import CATALOGUE as OPERATORS
from tests.operators.conftest import Case
from tests.released import user
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op

SOLVERS = [ta.DouglasRachford, ta.ADMM, ta.ProximalADMM, ta.VariableMetricADMM, ta.SequentialADMM, ta.InertialADMM]


def data(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def learned(value):
    return nn.Parameter(torch.as_tensor(value, dtype=torch.float64))


def made_layers():
    A, box = torch.eye(5, 4).double() + 0.2 * data(5, 4), (torch.eye(3).double(), data(2, 3), None, -0.5, 0.0)
    rows = (torch.eye(3).double(), data(2, 3), data(2, 3), -0.5, 0.0)
    yield "Lasso", layers.Lasso(learned(A), learned(0.1)), data(2, 5)
    yield "Lasso with a learned step", layers.Lasso(op.Matrix(A), 0.1, step=learned(0.7)), data(2, 5)
    yield "SparseCode", layers.SparseCode(A, fn.Group(fn.MCP(learned(0.1), 30.0))), data(2, 5)
    yield "SparseCode in a box", layers.SparseCode(learned(A), fn.Box(0, None)), data(2, 5) - 0.5
    yield "SparseCode on a finite set", layers.SparseCode(A, fn.FiniteSet([-1, 0, 1])), 2 * data(2, 5)
    yield "TVDenoise", layers.TVDenoise(learned(0.05)), data(2, 3, 4)
    yield "TVDenoise of signals", layers.TVDenoise(0.1, ndim=1), data(2, 6)
    yield "Deblur", layers.Deblur(A[:2, :2].clone(), 0.1, fn.Huber(1.0)), data(2, 3, 4)
    yield "QP", layers.QP(), *box
    yield "QP with rows", layers.QP(), *rows
    yield "QP by ADMM", layers.QP(kernel=False), *rows
    yield "RobustPCA", layers.RobustPCA(learned(0.4), noise=0.1), data(2, 4, 3)
    yield "MatrixCompletion", layers.MatrixCompletion(0.1), data(2, 4, 3), data(2, 4, 3) < 0.8
    yield "GraphicalLasso", layers.GraphicalLasso(learned(0.01)), data(3, 9).cov()[None]
    yield "NMF", layers.NMF(1, (0.1, learned(0.1))), data(2, 4, 3)
    yield "LatentLRR", layers.LatentLRR(0.1, tol=0, max_iter=10), data(2, 3, 4)
    yield "LearnedDenoise", layers.LearnedDenoise(0.1, stages=2, filters=4, size=3, group=2).double(), data(2, 6, 6)
    for solver in SOLVERS:
        prior, name = fn.L1(learned(0.1)), "step" if solver is ta.DouglasRachford else "penalty"
        network = ta.Unrolled(solver(**{name: 1.5}), 3, per_stage={"prior": prior}, keep_stages=True).double()
        for parameter in network.parameters():
            parameter.data += 0.05 * data(parameter.shape)
        yield f"Unrolled {solver.__name__}", layers.SparseCode(A, prior, solver=network), data(2, 5)
    network = ta.Unrolled(ta.ADMM(), 2, ["penalty", "relaxation"]).double().continued()
    yield "Unrolled and continued", layers.SparseCode(A, fn.L1(0.1), solver=network), data(2, 5)


def made_solvers():
    def composite(g):
        return ta.Composite(fn.LeastSquares(torch.eye(5, 4).double() + 0.2 * data(5, 4), data(2, 5)), g)

    for solver in SOLVERS:
        name = "step" if solver is ta.DouglasRachford else "penalty"
        yield solver.__name__, solver(history=True), composite(fn.ElasticNet(learned(0.1), 0.5))
        yield f"{solver.__name__} plain", solver(**{name: learned(2.0)}), composite(fn.L1(0.1))
        certified = solver(**{name: "certified"}, history=True, tol=0, max_iter=8)
        yield f"{solver.__name__} certified", certified, composite(fn.MCP(0.1, 8.0))
    yield "L-BFGS", ta.DouglasRachford(acceleration="lbfgs"), composite(fn.MCP(0.1, 8.0))
    yield "Anderson", ta.ADMM(penalty=1.0, acceleration="anderson"), composite(fn.L1(0.1))
    yield "adaptive", ta.DouglasRachford(step=1.0, adaptive=True), composite(fn.L1(0.1))
    blocks = [ta.Block(fn.L1(0.3)), ta.Block(fn.SquaredL2(), torch.eye(3).double() + 0.1 * data(3, 3))]
    yield "two blocks", ta.ADMM(history=True), ta.Constrained(blocks, b=data(2, 3))
    yield "three blocks", ta.InertialADMM(), ta.Constrained([ta.Block(fn.SquaredL2(2.0)), *blocks], b=data(2, 3))
    split = ta.VariableMetricADMM(proximal=ta.FullSplitting())
    yield "FullSplitting", split, ta.Constrained(blocks, b=data(2, 3))
    surrogates = [ta.surrogates.Reweighted(), ta.surrogates.Proximal(0.5), ta.surrogates.Quadratic(2 * op.Identity())]
    concave = ta.Constrained([ta.Block(fn.LogSum(0.05, 2.0)), *blocks], b=data(2, 3))
    yield "surrogates", ta.InertialADMM(surrogates=surrogates), concave


def made_problems():
    """Each name, what solves it, its inputs, and the expressions and the constraints to read from its solution."""
    A, b = torch.eye(5, 4).double() + 0.2 * data(5, 4), data(2, 5)
    x, y, t, X = ta.Variable(4, name="x"), ta.Variable(4), ta.Variable(), ta.Variable(3, 3)

    def stated(name, objective, constraints=(), expressions=(), solver=None):
        return name, solver, [ta.Problem(objective, constraints)], [objective, *expressions], list(constraints)

    def fit():
        return fn.SquaredL2()(learned(A) @ x - b)

    def linear():
        return [x.sum() == 1, x >= 0.1, x.diff() <= [0.3, 0.4, 0.2]]

    yield stated("lasso", fit() + learned(0.1) * fn.L1()(x), expressions=[x, A @ x])
    yield stated("QP", fit() + (data(2, 4) * x).sum(-1) + 3.0, linear(), [x[1:].cumsum(-1)])
    yield stated("LP", (torch.tensor([1.0, 2, -1, 0.5]).double() * x).sum(), [x.sum() == 1, x >= 0.1])
    for solver in SOLVERS:
        yield stated(f"by {solver.__name__}", fit() + fn.L1(0.1)(x), [x <= 0.4], solver=solver(history=True))
    network = ta.Unrolled(ta.ADMM(penalty=1.0), 3, keep_stages=True).double()
    yield stated("unrolled", fit() + fn.L1(0.1)(x), solver=network)
    chosen = ta.Problem(fit(), linear())
    yield "by the chosen solver", ta.choose_solver(chosen), [chosen], [x], []

    objective = fit() + fn.Huber()(y - data(2, 4)) + fn.SquaredL2(0.5)(y) + fn.SquaredL2()(t - 1)
    yield stated("three variables", objective, [x + y == 0.5, x.sum() <= t], [y, torch.cat([x, y]), 2 * t])
    soft = fn.Smooth(user.soft_maximum_of_sum, convex=True)(x, y)
    yield stated("smooth code", fit() + soft + fn.ElasticNet(0.1, 1.0)(y), expressions=[x - y])
    yield stated("a user's function", fit() + user.Shrink(learned(0.1))(x))
    sparse = op.SparseMatrix((data(6, 4) - 0.4).relu().to_sparse())
    yield stated("sparse", fit() + fn.Huber()(sparse(x) - data(2, 6)), [x >= 0.3], [sparse(x)])
    entries = torch.stack([X.trace(), X.mT[0, 1], X.tril().mean(), X.flip(0).roll(1, 1).reshape(9)[[2, 4]].sum()])
    yield stated("entries", fn.SquaredL2()(X - data(2, 3, 3)) + fn.SquaredL2()(entries), expressions=[entries])
    z = ta.Variable(4, complex=True)
    yield stated("complex", fn.SquaredL2()(op.FFT(4)(z) - torch.complex(data(2, 4), data(2, 4))) + fn.L1(0.1)(z))

    yield stated("norm bounds", fit(), [fn.L2()(x) <= 0.3, fn.L1()(x[:2]) <= 0.2 + x[3]])
    yield stated("second-order cone", fit(), [fn.SecondOrderCone()(x - 0.2)])
    yield stated("exponential cone", fit(), [fn.ExponentialCone(dim=-1)(x[None, :3])])
    yield stated("power cone", fit(), [fn.PowerCone(0.3, dim=-1)(x[None, :3] + 0.2 * torch.arange(3))])
    C = data(2, 3, 3)
    yield stated("semidefinite", fn.SquaredL2()(X - learned(C + C.mT)), [fn.PSD()(X), X.trace() == 1])

    yield stated("MCP in a box", fit() + fn.MCP(learned(0.1), 8.0)(x), [x >= 0, x <= 0.5])
    yield stated("cardinality", fn.SquaredL2()(x - learned([[3, 0.1, -2, 0.2]])), [fn.Sparse(2)(x)])
    u, v = ta.Variable(3, x0=torch.ones(3).double()), ta.Variable(3, x0=torch.ones(3).double())
    near = fn.SquaredL2(4.0)(u - 1 - data(2, 3)) + fn.SquaredL2(4.0)(v - 1)
    yield stated("product", near + fn.Smooth(user.misfit_of_product)(u, v), expressions=[u, v])

    image, grid = ta.Variable(1, 6, 6), (6, 6)
    scan = fn.SquaredL2()(op.Radon(grid, [0, 50, 110], 4)(image) - 3 * data(1, 1, 3, 4)) + fn.SquaredL2()(image)
    yield stated("tomography", scan + fn.GroupL2(0.1, dim=-3)(op.Gradient(grid)(image)), [image >= 0])
    denoising = fn.SquaredL2()(image - 0.2 * data(1, 1, 6, 6)) + 0.1 * fn.LearnedPrior.pretrained(0.1).double()(image)
    yield stated("learned prior", denoising)

    yield "a layer", user.Smoother(0.05), [data(2, 2, 3, 4)], [], []
    yield "a layer with its solver", user.Smoother(0.05, solver=ta.ADMM()), [data(3, 4)], [], []
    layer = user.Allocation(A)
    yield "a layer that keeps its variable", layer, [data(2, 3, 4)], [layer.w, A @ layer.w], [layer.budget]


def made_functions():
    """The catalogue, with named code in place of its lambdas."""
    made = {entry.name: (entry.make(), entry.draw()) for entry in FUNCTIONS}
    made["Smooth"] = fn.Smooth(user.soft_maximum, convex=True), data(2, 5)
    made["Denoiser"] = fn.Denoiser(user.damp, learned(0.7)), data(2, 5)
    made["LearnedPrior"] = fn.LearnedPrior(0.1, filters=16, pools=8, size=3).double(), data(1, 1, 4, 4)
    made["own"] = user.Shrink(learned(0.7)), data(2, 5)
    return made


def made_operators():
    cases = {name: Case(name, (3, 4)) for name in OPERATORS if name != "own"}
    made = {name: (case.A, case.x) for name, case in cases.items()}
    made["callable"] = op.Linear(user.running_sum, (4,)), data(2, 4)
    return made
