"""A pickle is plain data with a format number: it names one loader, and a pinned tag for each class.

`python -m tests.test_pickles` adds new tags to `released/tags.json`. It never changes what that holds.
"""

import copy
import enum
import functools
import io
import json
import math
import pickle
import subprocess
import sys
from importlib.util import find_spec
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torch_admm as ta
from tests.released import models, user
from tests.released.models import data, learned
from tests.released.stored import HERE
from torch_admm import compat, layers
from torch_admm import functions as fn
from torch_admm import operators as op

LOADER = ("torch_admm", "_restore")
TAGS = HERE / "tags.json"
PINNED = json.loads(TAGS.read_text("utf-8"))
needs_cvxpy = pytest.mark.skipif(find_spec("cvxpylayers") is None, reason="needs the cvxpy extra")


class Inspector(pickle.Unpickler):
    """Notes the globals that a pickle names, its format numbers, and its tags with their fields or a member."""

    def __init__(self, content, protocol=None):
        super().__init__(io.BytesIO(pickle.dumps(content, protocol)))
        self.globals, self.formats, self.tags = set(), set(), {}
        self.content = self.load()

    def find_class(self, module, name):
        self.globals.add((module, name))
        return self.noted if (module, name) == LOADER else super().find_class(module, name)

    def noted(self, number, tag, *arguments):
        made = ta._restore(number, tag, *arguments)
        self.formats.add(number)
        if isinstance(tag, str):
            self.tags[tag] = [dict.fromkeys(*arguments)] if isinstance(made, tuple) else arguments
        return made


def plainly(content, protocol=None):
    """What comes back from a pickle, after checking what that names."""
    seen = Inspector(content, protocol)
    assert {name for name in seen.globals if name[0].startswith("torch_admm")} == {LOADER}
    assert seen.formats == {3}
    return seen.content


class Doubling:
    """The least of a physics of deepinv."""

    def A(self, x):
        return 2 * x

    def A_adjoint(self, y):
        return 2 * y


def more_models():
    """Those that the stored pickles of the releases lack."""
    A, b, x, z = data(5, 4), data(2, 5), ta.Variable(4), ta.Variable(4, complex=True)
    lasso, fit = ta.Composite(fn.LeastSquares(A, b), fn.L1(0.1)), fn.SquaredL2()(A @ x - b)
    yield "interior point", ta.InteriorPoint(), lasso
    yield "chosen for a lasso", ta.choose_solver(lasso), lasso
    learned_prior = ta.Composite(
        fn.LearnedPrior(0.1, filters=16, pools=8, size=3).double(), fn.SquaredL2(center=data(1, 1, 4, 4))
    )
    yield "chosen for a costly prox", ta.choose_solver(learned_prior), learned_prior
    yield "masked", layers.RobustPCA(0.4), data(2, 4, 3), data(2, 4, 3) < 0.8
    yield "exact entries", layers.MatrixCompletion(), data(2, 4, 3), data(2, 4, 3) < 0.8
    yield "consensus", ta.distributed.ConsensusADMM(), lasso
    yield "schedule", ta.VariableMetricADMM(proximal=functools.partial(math.pow, 0.5)), lasso
    probed = ta.Composite(fn.Smooth(user.soft_maximum), fn.MCP(2.0, 3.0), x0=data(2, 4))
    yield "probed constant", ta.DouglasRachford(), probed
    yield "physics", None, ta.Composite(fn.LeastSquares(op.as_operator(Doubling()), b), fn.L1(0.1))
    weighted = ta.per_sample(1 + data(2)) * x + x / (1 + data(4)) + learned(1 + data(4)) * x
    yield "weights", None, ta.Problem(fit + fn.SquaredL2()(weighted), [x[0] >= ta.shared(data(3))])
    yield "parts", None, ta.Problem(fn.SquaredL2()(z.real - data(4)) + fn.SquaredL2()(z.conj().imag - data(4)))
    image, grid = ta.Variable(1, 160, 160), (160, 160)
    blur = fn.SquaredL2()(op.Convolution(data(3, 3) / 4, grid)(image) - data(1, 1, *grid))
    picture = ta.Problem(blur + fn.GroupL2(0.1, dim=-3)(op.Gradient(grid)(image)), [image >= 0.3])
    yield "a penalty for each term", ta.ADMM(tol=1e-2), picture


@functools.cache
def catalogue():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        made = (*models.made_layers(), *models.made_solvers(), *more_models())
        solvable = {name: (model, inputs) for name, model, *inputs in made}
        solvable |= {f"stated: {name}": rest for name, *rest in models.made_problems()}
        return {"model": solvable, "function": models.made_functions(), "operator": models.made_operators()}


@functools.cache
def solved(name):
    """A model that has been used, its inputs, its solution, the problem that a layer states, and any expressions."""
    model, inputs, *stated = catalogue()["model"][name]
    problem = None
    if isinstance(model, ta.Layer):
        flat = [x.flatten(0, -n - 1) if x.ndim > n else x[None] for x, n in zip(inputs[:2], model.event_ndim)]  # noqa: B905
        problem = model.problem(*flat)
    return model, inputs, user.solve(model, inputs), problem, *stated


def values():
    error = ta.SolverError("3 of 4 samples")
    error.add_note("in the second epoch")
    return {
        "status": ta.Status.INFEASIBLE,
        "promise": ta.theory.Promise.OPTIMAL,
        "bound": ta.theory.Bound.RATE,
        "rate": ta.Rate(*range(len(ta.Rate._fields))),
        "assessment": ta.Assessment(1.0, details="any"),
        "error": error,
        "warning": ta.ConvergenceWarning("slow"),
        "full splitting": ta.FullSplitting(),
        "curvature": fn.Curvature(*range(len(fn.Curvature._fields))),
        "mark": ta.shared([1.0, 2.0]),
        "qpth's layer": compat.QPFunction(),
        "qpth's solver": compat.QPSolvers.CVXPY,
    }


def grams():
    """What `Operator.gram` gives, which a user's operator may keep, unless it holds code."""
    return [gram for A, x in catalogue()["operator"].values() if not hasattr(gram := A.gram(x), "matvec")]


def cvxpy_layer():
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    X, Y = cp.Variable((2, 2), diag=True), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [cp.diag(X) >= 0])
    return CvxpyLayer(problem, [Y], [X], solver=compat.CvxpySolver(kernel=False))


def all_tags():
    content = [*map(solved, catalogue()["model"]), catalogue(), values(), grams()]
    return Inspector([content, cvxpy_layer()]).tags


@pytest.mark.parametrize("name", catalogue()["model"])
def test_a_model_and_its_solution_come_back(name):
    solution = solved(name)[2]
    model, inputs, twin, *_ = plainly(solved(name))
    assert_close((twin.x, twin.dual, twin.status), (solution.x, solution.dual, solution.status), atol=0, rtol=0)
    assert (twin.method, str(plainly(solution.guarantee))) == (solution.method, str(solution.guarantee))
    assert_close(user.solve(model, inputs).x, solution.x)
    assert_close(user.solve(model, inputs, plainly(solution.state)).x, user.solve(model, inputs, solution).x)


@pytest.mark.parametrize("name", catalogue()["function"])
def test_a_function_comes_back(name):
    f, x = catalogue()["function"][name]
    expected = f.prox(x, 0.5)
    assert_close(plainly(f).prox(x, 0.5), expected)


@pytest.mark.parametrize("name", catalogue()["operator"])
def test_an_operator_comes_back(name):
    A, x = catalogue()["operator"][name]
    expected = A.adjoint(A(x))
    assert_close((twin := plainly(A)).adjoint(twin(x)), expected)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("name", values())
def test_a_value_comes_back(name, protocol):
    value = values()[name]
    twin = plainly(value, protocol)
    assert (type(twin), repr(twin)) == (type(value), repr(value))
    assert twin is value or not isinstance(value, enum.Enum)
    assert getattr(twin, "__notes__", None) == getattr(value, "__notes__", None)


@needs_cvxpy
def test_a_cvxpy_layer_comes_back():
    layer, Y = cvxpy_layer(), torch.tensor([[2.0, 5.0], [7.0, -1.0]]).double()
    layer(Y)
    assert_close(plainly(layer)(Y)[0], torch.tensor([[2.0, 0.0], [0.0, 0.0]]).double(), atol=1e-5, rtol=0)


def test_torch_save_names_only_the_loader_and_maps_devices():
    layer = layers.Lasso(data(5, 4), learned(0.1))
    torch.save((layer, layer.solve(data(2, 5))), file := io.BytesIO())
    names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(file.getvalue()))
    assert [name for name in names if name.startswith("torch_admm")] == [".".join(LOADER)]
    layer, solution = torch.load(io.BytesIO(file.getvalue()), map_location="meta", weights_only=False)
    assert all(t.is_meta for t in (*layer.state_dict().values(), solution.x, *solution.state.primal_dual.blocks))


@needs_cvxpy
def test_every_tag_is_pinned():
    assert not all_tags().keys() - PINNED.keys(), "New tags: run `python -m tests.test_pickles` to record them."


@pytest.mark.parametrize("tag", PINNED)
def test_a_pinned_tag_opens_with_its_fields(tag):
    if "cvxpy" in tag.lower():
        pytest.importorskip("cvxpylayers")
    assert type(ta._restore(3, tag, *PINNED[tag])).__module__.startswith("torch_admm.")


@pytest.mark.parametrize(
    ("number", "tag", "message"),
    [(4, "functions.L1", "format 4, .* up to 3. Upgrade"), (3, "functions.L7", "'functions.L7', which only a later")],
)
def test_a_pickle_from_a_later_release_says_so(number, tag, message):
    class Later:
        def __reduce__(self):
            return ta._restore, (number, tag)

    with pytest.raises(pickle.UnpicklingError, match=message):
        pickle.loads(pickle.dumps(Later()))


@pytest.mark.parametrize("copied", [plainly, copy.deepcopy])
def test_what_was_shared_stays_shared_and_a_cycle_closes(copied):
    weight, x = learned(0.1), ta.Variable(4)
    prior = fn.L1(weight)
    layer, problem = layers.SparseCode(data(5, 4), prior), ta.Problem(fn.SquaredL2()(x - 1) + prior(x))
    prior.owners = [layer, problem]
    weight, x, prior, layer, problem = copied((weight, x, prior, layer, problem))
    assert prior.owners[0] is layer and prior.owners[1] is problem
    assert [[p is weight for p in module.parameters()] for module in (prior, layer, problem)] == [[True]] * 3
    weight.data.fill_(0.25)
    assert_close(ta.solve(problem).value(x), torch.full((1, 4), 0.75).double(), check_dtype=False)


def test_a_long_chain_of_expressions_comes_back():
    total = x = ta.Variable(2)
    for _ in range(2000):
        total = total.flip(0) + torch.tensor([1e-3, 1e-3]).double()
    x, problem = plainly((x, ta.Problem(fn.SquaredL2()(total))))
    assert_close(ta.solve(problem).value(x), torch.full((1, 2), -2.0).double(), atol=1e-4, rtol=0)


class Forgetful(ta.InertialADMM):
    def __getstate__(self):
        return {**super().__getstate__(), "log": []}


class Rebuilt(fn.L1):
    def __reduce__(self):
        return Rebuilt, (7.0,)


class Failure(ta.SolverError):
    pass


class OwnState(NamedTuple):
    assessment: ta.Assessment


def test_a_users_class_pickles_by_its_own_name_and_rules():
    solver = Forgetful(exact=True)
    solver.log = [lambda: None]
    seen = Inspector([solver, Rebuilt(1.0), Failure(5), OwnState(ta.Assessment(2.0))])
    assert {(__name__, kind.__name__) for kind in (Forgetful, Rebuilt, Failure, OwnState)} <= seen.globals
    solver, f, error, state = seen.content
    assert (solver.log, solver.exact, float(f.weight), error.args, state) == (
        [],
        True,
        7.0,
        (5,),
        ((2.0, *[None] * 3),),
    )
    assert Inspector(user.Shrink(0.5)).formats == {3}


def test_a_parametrized_layer_is_copied_and_saved_by_its_state_dict():
    def made(weight):
        return parametrize.register_parametrization(layers.TVDenoise(learned(weight)), "weight", nn.Softplus())

    layer, other, y = made(0.1), made(1.0), data(3, 4)
    other.load_state_dict(pickle.loads(pickle.dumps(layer.state_dict())))
    assert_close((copy.deepcopy(layer)(y), other(y)), (layer(y), layer(y)))


def test_a_new_process_opens_a_pickle_and_has_no_stand_in_before_a_release_needs_one():
    code = (
        "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__); "
        "print([n for n, m in sys.modules.items() if n.startswith('torch_admm') and not hasattr(m, '__file__')])"
    )
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(compat.QPFunction()), capture_output=True)
    assert run.stdout.split() == [b"QPFunction", b"[]"], run.stderr


if __name__ == "__main__":
    lines = [f"  {json.dumps(tag)}: {json.dumps(fields)}" for tag, fields in sorted((all_tags() | PINNED).items())]
    TAGS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
