"""What was released keeps working: its names, its arguments and its saved modules.

`python tests/test_public_api.py` adds what is new to the files in `released`. It never changes what they hold.
"""

import enum
import importlib.util
import inspect
import json
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import layers
from torch_admm import operators as op

RELEASED = Path(__file__).parent / "released"
MODULES = ["", ".compat", ".distributed", ".functions", ".layers", ".operators", ".surrogates", ".testing", ".theory"]
METHODS = {
    *("forward", "prox", "grad", "adjoint", "norm", "solve", "guarantee", "continued", "affinity", "pretrained"),
    *("certificate", "residual_bounds", "iteration_bound"),
}


def arguments(function):
    """Each argument as text: its name, a star if it can't be given by position, and its default."""
    marks = {
        inspect.Parameter.KEYWORD_ONLY: "*,",
        inspect.Parameter.VAR_POSITIONAL: "*",
        inspect.Parameter.VAR_KEYWORD: "**",
    }
    return [
        marks.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def api():
    found = {}
    for module in (importlib.import_module("torch_admm" + suffix) for suffix in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(value, enum.EnumMeta):
                found[path] = [member.name for member in value]
            elif inspect.isclass(value):
                found[path] = arguments(value.__init__)
                for method in sorted(METHODS):
                    if inspect.isroutine(member := getattr(value, method, None)) and "torch_admm" in member.__module__:
                        found[f"{path}.{method}"] = arguments(member)
            else:
                found[path] = arguments(value) if inspect.isfunction(value) else []
    return found


def accepts(new, old):
    """Whether every call that fitted the arguments `old` fits `new`, with the same meaning."""
    positional = [argument for argument in old if not argument.startswith("*")]
    optional = all("=" in added or (added.startswith("*") and "," not in added) for added in set(new) - set(old))
    return new[: len(positional)] == positional and set(old) <= set(new) and optional


def models(seed):
    """Each saved module, made from random values, and its inputs, which are the same for any seed."""
    generator = torch.Generator().manual_seed(0)

    def data(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    torch.manual_seed(seed)
    A, weight, learned = torch.rand(5, 4).double(), 0.1 + 0.05 * seed, nn.Parameter(torch.tensor(0.1 + 0.05 * seed))
    stages = {"stages": 3, "learn": ["penalty", "relaxation"], "per_stage": {"prior": fn.L1(learned)}}
    made = {
        "Lasso": (layers.Lasso(A, learned), data(2, 5)),
        "Lasso with a tensor step": (layers.Lasso(op.Matrix(A), weight, step=torch.tensor(weight * 10)), data(2, 5)),
        "SparseCode": (layers.SparseCode(A, fn.Group(fn.MCP(weight, 30.0 + seed))), data(2, 5)),
        "TVDenoise": (layers.TVDenoise(weight), data(3, 4)),
        "Deblur": (layers.Deblur(A[:2, :2], weight, fn.Huber(1.0 + seed)), data(3, 4)),
        "QP": (layers.QP(), torch.eye(3).double(), data(3), None, -0.5, 0.0),
        "RobustPCA": (layers.RobustPCA(4 * weight, noise=weight), data(4, 3)),
        "MatrixCompletion": (layers.MatrixCompletion(weight), data(4, 3), data(4, 3) < 0.8),
        "GraphicalLasso": (layers.GraphicalLasso(weight), data(3, 9).cov()),
        "NMF": (layers.NMF(1, (weight, learned)), data(4, 3)),
        "LatentLRR": (layers.LatentLRR(weight, tol=0, max_iter=20), data(3, 4)),
        "LearnedDenoise": (layers.LearnedDenoise(weight, stages=2, filters=4, size=3, group=2), data(6, 6)),
        "Unrolled": (layers.SparseCode(A, fn.L1(learned), solver=ta.Unrolled(ta.ADMM(penalty=1.0), **stages)), data(5)),
    }
    return {name: (model.double(), inputs) for name, (model, *inputs) in made.items()}


def output(model, inputs):
    result = model(*inputs)
    return torch.cat([t.detach().flatten() for t in (result if isinstance(result, tuple) else (result,))])


def released_api():
    path = RELEASED / "api.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def released_modules():
    path = RELEASED / "modules.pt"
    return torch.load(path, weights_only=True) if path.exists() else {}


def test_every_released_name_takes_the_same_calls():
    now, released = api(), released_api()
    if importlib.util.find_spec("cvxpylayers") is None:
        del released["torch_admm.compat.CvxpySolver"]
    assert not [name for name, old in released.items() if name not in now or not accepts(now[name], old)]
    assert set(now) == set(released), "New names: run this file as a script to record them."


@pytest.mark.parametrize(
    ("new", "fits"),
    [(["a", "b=1", "c=2", "*,d=3"], True), (["b=1", "a"], False), (["a", "b=2"], False), (["a", "b=1", "*,c"], False)],
)
def test_only_optional_arguments_may_be_added(new, fits):
    assert accepts(new, ["a", "b=1"]) == fits


@pytest.mark.parametrize("name", list(models(0)))
def test_a_saved_state_dict_loads_and_gives_what_it_gave(name):
    (model, inputs), saved = models(1)[name], released_modules()[name]
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(output(model, inputs), saved["output"], atol=1e-4, rtol=0)


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted((api() | released_api()).items())]
    (RELEASED / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    new = {
        name: {"state": model.state_dict(), "output": output(model, inputs)}
        for name, (model, inputs) in models(0).items()
    }
    torch.save(new | released_modules(), RELEASED / "modules.pt")
