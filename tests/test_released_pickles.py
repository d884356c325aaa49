"""Whatever was pickled with a release opens, gives what it gave, and still trains and warm-starts."""

import importlib
import inspect
import pickle

import pytest
import torch
from torch import nn

import torch_admm as ta
from tests.released import user
from tests.released.stored import opened, stored
from tests.released.user import gradients, solve
from torch_admm import functions as fn

MODELS, FUNCTIONS, OPERATORS = "pickles.pt.xz", "functions.pt.xz", "operators.pt.xz"


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


def every(file, start=""):
    return pytest.mark.parametrize("key", [key for key in stored(file) if key[1].startswith(start)], ids=", ".join)


def test_every_released_module_was_pickled():
    saved = [opened(file, key) for file in (MODELS, FUNCTIONS, OPERATORS) for key in stored(file)]
    held = [one for entry in saved for one in (*entry.values(), *entry.get("inputs", ())) if isinstance(one, nn.Module)]
    pickled = {kind for one in held for module in one.modules() for kind in type(module).__mro__}
    names = [name.rpartition(".") for label, name in stored("api.json") if label != "format 1"]
    packages = {"torch_admm", "torch_admm.functions", "torch_admm.layers", "torch_admm.operators"}
    released = {getattr(importlib.import_module(package), name) for package, _, name in names if package in packages}
    assert {kind for kind in released if inspect.isclass(kind) and issubclass(kind, nn.Module)} <= pickled


@every(MODELS)
def test_a_pickled_model_gives_what_it_gave(key):
    saved = opened(MODELS, key)
    model, solution = saved["model"], solve(saved["model"], saved["inputs"])
    close(solution.x, saved["solution"].x)
    assert solution.status.tolist() == saved["solution"].status.tolist()
    if model is not None:
        assert set(saved["keys"]) <= set(model.state_dict())
        assert type(model).__name__ in repr(model)
    if "gradients" in saved:
        found = gradients(solution, [model, *saved["inputs"]])
        torch.testing.assert_close(found, saved["gradients"], atol=1e-3, rtol=1e-3)


@every(MODELS)
def test_a_pickled_solution_holds_what_it_held(key):
    saved = opened(MODELS, key)
    solution, facts = saved["solution"], saved["facts"]
    close((solution.x, solution.dual, solution.objective, solution.residual), facts["values"])
    assert (bool(solution.guarantee), solution.guarantee.theorem) == facts["guarantee"]
    assert solution.guarantee.theorem in str(solution.guarantee)
    assert sorted(solution.history or ()) == facts["history"]
    assert repr(solution).startswith("Solution(")


@every(MODELS)
def test_a_pickled_state_warm_starts(key):
    saved = opened(MODELS, key)
    for init in (saved["solution"], saved["solution"].state):
        solution = solve(saved["model"], saved["inputs"], init)
        close(solution.x, saved["warm"]["x"])
        assert (solution.iterations <= saved["warm"]["iterations"] + 25).all()


@every(MODELS, "stated")
def test_pickled_expressions_and_constraints_read_the_old_solution_and_a_new_one(key):
    saved = opened(MODELS, key)
    for solution in (saved["solution"], solve(saved["model"], saved["inputs"])):
        close(solution.objective, saved["facts"]["values"][2])
        for expression, value in saved["expressions"]:
            close(solution.value(expression), value)
        for constraint, multiplier in saved["constraints"]:
            # Where total variation has a kink on the bound, neighbours may share their multiplier in any way.
            unique = solution is saved["solution"] or key[1] != "stated: tomography"
            found = solution.multiplier(constraint)
            close(found if unique else found.sum(), multiplier if unique else multiplier.sum())


@every(MODELS, "stated: lasso")
def test_pickled_expressions_go_into_a_new_problem(key):
    (objective, _), (x, value), _ = opened(MODELS, key)["expressions"]
    y = ta.Variable(4)
    close(ta.solve(ta.Problem(objective + fn.SquaredL2()(y - 2 * x))).x, (value, 2 * value))


@every(FUNCTIONS)
def test_a_pickled_function_has_its_value_and_its_prox(key):
    saved = opened(FUNCTIONS, key)
    f = saved["function"]
    close((f.prox(saved["x"], 0.5), f(saved["prox"])), (saved["prox"], saved["value"]))
    f.load_state_dict(saved["state"])
    assert type(f).__name__ in repr(f)


@every(OPERATORS)
def test_a_pickled_operator_has_its_product_and_its_adjoint(key):
    saved = opened(OPERATORS, key)
    A = saved["operator"]
    close((A(saved["x"]), A.adjoint(saved["image"])), (saved["image"], saved["back"]))
    A.load_state_dict(saved["state"])
    assert type(A).__name__ in repr(A)


# Where the releases had the classes that a user could pickle and that the stored files lack, and their names now.
FORMER = {
    "engine.rates.Rate": "Rate",
    "engine.rates.observed_rate": "observed_rate",
    "engine.rates.plot_history": "plot_history",
    "engine.solution.Status": "Status",
    "solvers.metric.FullSplitting": "FullSplitting",
    "solvers.variable_metric._Schedule": "Schedule",
    "solvers.forward_backward.ForwardBackward": "ForwardBackward",
    "solvers.termwise.solver.TermState": "TermState",
    "solvers.termwise.penalties.Anchor": "Anchor",
    "solvers.conic.layout.Layout": "Layout",
    "solvers.conic.layout.Cones": "Cones",
    "theory.blocks.Bounds": "Bounds",
    "theory.curvature.Secants": "Secants",
    "_core.ranks.Ranks": "Ranks",
    "functions._without_wrap.WithoutWrap": "WithoutWrap",
    "distributed._Totals": "_Totals",
    "operators.gram.CosineGram": "CosineGram",
    "operators._fft.Cosine": "Cosine",
    "operators._physics.Physics": "Physics",
    "modelling.building.Reciprocal": "Reciprocal",
    "modelling.building.SampleFactor": "SampleFactor",
    "compat.QPFunction": "QPFunction",
    "compat.qp_function.QPSolvers": "QPSolvers",
    "compat._cone_form.ConeForm": "ConeForm",
}


def named(path):
    """What a pickle finds under this name."""
    module, _, name = f"torch_admm.{path}".rpartition(".")
    return pickle.loads(f"c{module}\n{name}\n.".encode())


@pytest.mark.parametrize("path", FORMER)
def test_a_released_name_finds_its_class(path):
    assert named(path).__name__ == FORMER[path]


def test_a_released_cvxpy_layer_gets_outputs_that_add_nothing():
    pytest.importorskip("cvxpylayers")
    layer, x = named("compat.cvxpy_solver._Layer")("form", {"tol": 0.1}), torch.ones(1, 2)
    assert (layer.form, layer.options) == ("form", {"tol": 0.1})
    assert [extension.extended(x) is x for extension in layer.extensions] == [True, True]


def test_a_name_that_no_release_had_is_not_found():
    with pytest.raises(AttributeError, match="attribute 'Other'"):
        named("solvers.pacing.Other")
    with pytest.raises(ModuleNotFoundError):
        named("solvers.conic.other.Layout")


def test_a_released_default_solver_follows_the_plan_and_a_named_one_stays():
    default, given = (
        opened(MODELS, ("format 2", f"stated: a layer{end}"))["model"] for end in ("", " with its solver")
    )
    assert type(default.solver) is type(user.Smoother(0.05).solver)
    assert type(given.solver) is ta.ADMM
