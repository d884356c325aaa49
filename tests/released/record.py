"""Stores what a release saves, in a new folder. Run it from the root, with the release first on the path.

git archive RELEASE torch_admm experiments configs docs README.md | tar -x -C FOLDER
PYTHONPATH=FOLDER:. python tests/released/record.py tests/released/format-N
"""

import dataclasses
import io
import json
import lzma
import sys
from pathlib import Path

import torch

import torch_admm as ta
from tests import test_docs, test_public_api
from tests.released import models, user

RELEASE = Path(ta.__file__).parents[1]


def pickled(**content):
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


def solved(model, inputs, expressions=(), constraints=()):
    solution = user.solve(model, inputs)
    warm = user.solve(model, inputs, solution.state)
    facts = {
        "values": (solution.x, solution.dual, solution.objective, solution.residual),
        "guarantee": (bool(solution.guarantee), solution.guarantee.theorem),
        "history": sorted(solution.history or ()),
    }
    return pickled(
        model=model,
        inputs=inputs,
        solution=solution,
        keys=[] if model is None else list(model.state_dict()),
        facts=facts,
        warm={"x": warm.x, "iterations": warm.iterations},
        gradients=user.gradients(user.solve(model, inputs), [model, *inputs]),
        expressions=[(one, solution.value(one)) for one in expressions],
        constraints=[(one, solution.multiplier(one)) for one in constraints],
    )


def pickles():
    plain = {name: solved(model, inputs) for name, model, *inputs in (*models.made_layers(), *models.made_solvers())}
    return plain | {f"stated: {name}": solved(*rest) for name, *rest in models.made_problems()}


def functions():
    for name, (f, x) in models.made_functions().items():
        point = f.prox(x, 0.5)
        yield name, pickled(function=f, x=x, prox=point, value=f(point), state=f.state_dict())


def operators():
    for name, (A, x) in models.made_operators().items():
        yield name, pickled(operator=A, x=x, image=A(x), back=A.adjoint(A(x)), state=A.state_dict())


def manual():
    for page in (RELEASE / "README.md", *sorted((RELEASE / "docs").rglob("*.md"))):
        if blocks := test_docs.BLOCK.findall(page.read_text("utf-8")):
            yield page.relative_to(RELEASE).as_posix(), blocks


def configs():
    """Each config as a user copied it, and with every value filled in, as a run writes it."""
    from experiments.common.output import plain
    from experiments.common.runner import resolve

    for path in sorted((RELEASE / "configs").glob("*.yaml")):
        name, config = resolve(path)
        filled = {"experiment": name, **plain(dataclasses.asdict(config))}
        yield path.name, {"text": path.read_text("utf-8"), "filled": filled}


def encoded(name, entries):
    if name.endswith(".json"):
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        return ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    buffer = io.BytesIO()
    torch.save(entries, buffer)
    return (
        lzma.compress(buffer.getvalue(), preset=9 | lzma.PRESET_EXTREME) if name.endswith(".xz") else buffer.getvalue()
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    files = {
        "api.json": sorted(test_public_api.api().items()),
        "manual.json": manual(),
        "configs.json": configs(),
        "modules.pt": test_public_api.saved_modules(),
        "pickles.pt.xz": pickles(),
        "functions.pt.xz": functions(),
        "operators.pt.xz": operators(),
    }
    files = {name: encoded(name, dict(entries)) for name, entries in files.items()}
    # This fails on a folder that exists: what a release saved is never written again.
    (folder := Path(sys.argv[1])).mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    print(f"wrote what {RELEASE} saves to {folder}")
