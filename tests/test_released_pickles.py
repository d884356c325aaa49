"""Whole models and `Solution`s that were pickled with a release open, give what they gave, and still warm-start.

Run as a script with a release on the path, this file writes `released/pickles.pt.xz`. It never changes what that holds.
"""

import functools
import io
import lzma
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op

PATH = Path(__file__).parent / "released" / "pickles.pt.xz"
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


def solve(model, inputs, init=None):
    return (model.solve if isinstance(model, ta.Layer) else model)(*inputs, init=init)


@functools.cache
def stored():
    return torch.load(io.BytesIO(lzma.decompress(PATH.read_bytes())), weights_only=True) if PATH.exists() else {}


def opened(name):
    return torch.load(io.BytesIO(stored()[name].numpy().tobytes()), weights_only=False)


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


every_pickle = pytest.mark.parametrize("name", list(stored()))


def test_every_layer_and_solver_was_pickled():
    assert set(stored()) == {name for name, *_ in (*made_layers(), *made_solvers())}


@every_pickle
def test_a_pickled_model_gives_what_it_gave(name):
    saved = opened(name)
    model, solution = saved["model"], solve(saved["model"], saved["inputs"])
    close(solution.x, saved["solution"].x)
    assert solution.status.tolist() == saved["solution"].status.tolist()
    assert set(saved["keys"]) <= set(model.state_dict())
    assert type(model).__name__ in repr(model)


@every_pickle
def test_a_pickled_solution_holds_what_it_held(name):
    saved = opened(name)
    solution, facts = saved["solution"], saved["facts"]
    close((solution.x, solution.dual, solution.objective, solution.residual), facts["values"])
    assert (bool(solution.guarantee), solution.guarantee.theorem) == facts["guarantee"]
    assert solution.guarantee.theorem in str(solution.guarantee)
    assert sorted(solution.history or ()) == facts["history"]
    assert repr(solution).startswith("Solution(")


@every_pickle
def test_a_pickled_state_warm_starts(name):
    saved = opened(name)
    solution = solve(saved["model"], saved["inputs"], saved["solution"].state)
    close(solution.x, saved["warm"]["x"])
    assert (solution.iterations <= saved["warm"]["iterations"] + 25).all()


def record(model, inputs):
    solution = solve(model, inputs)
    warm = solve(model, inputs, solution.state)
    facts = {
        "values": (solution.x, solution.dual, solution.objective, solution.residual),
        "guarantee": (bool(solution.guarantee), solution.guarantee.theorem),
        "history": sorted(solution.history or ()),
    }
    saved = {"model": model, "inputs": inputs, "solution": solution, "keys": list(model.state_dict()), "facts": facts}
    buffer = io.BytesIO()
    torch.save({**saved, "warm": {"x": warm.x, "iterations": warm.iterations}}, buffer)
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


if __name__ == "__main__":
    torch.manual_seed(0)
    new = {name: record(model, inputs) for name, model, *inputs in (*made_layers(), *made_solvers())}
    whole = io.BytesIO()
    torch.save(new | stored(), whole)
    PATH.write_bytes(lzma.compress(whole.getvalue()))
