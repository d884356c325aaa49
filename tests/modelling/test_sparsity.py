"""The entries that follow from an operator's structure, against its action on random vectors."""

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.form.algebra import Explicit
from torch_admm.form.standard import StandardForm
from torch_admm.operators import _entries

generator = torch.Generator().manual_seed(0)
SHARED, EACH, SCALES = (
    torch.randn(shape, dtype=torch.float64, generator=generator) for shape in ((2, 5), (3, 4, 2), (3, 4, 5))
)
SPARSE = scipy.sparse.random(3, 5, 0.5, random_state=0)
EXPRESSIONS = {
    "slices": lambda X, y: X[1:] - 2 * X[:-1].flip(-1),
    "repeats": lambda X, y: X[[0, 0, 3]] + y,
    "sums": lambda X, y: X.sum(0) - y + X.mean(),
    "differences": lambda X, y: X.diff(dim=0).diff(n=2),
    "running sums": lambda X, y: X.cumsum(0) + y.cumsum(-1),
    "matrices": lambda X, y: EACH.mT @ X @ SHARED.T + SHARED @ y,
    "sparse": lambda X, y: SPARSE @ X.mT + (SPARSE @ y)[:, None],
    "entrywise": lambda X, y: op.Mask(SCALES > 0)(X) * SCALES + y / SHARED[0],
    "joined": lambda X, y: torch.cat([X.tril(1), SHARED, y.diag()]),
    "gradients": lambda X, y: op.Gradient((5,))(X) + op.Gradient((5,), periodic=True)(y),
    "algebra": lambda X, y: (3 * op.Matrix(SHARED).H @ op.Matrix(SHARED) + op.Identity())(X) - y,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_entries_need_no_probing_and_act_as_the_expression_does(name, monkeypatch):
    monkeypatch.setattr(_entries, "_FEW", 0)
    monkeypatch.setattr("torch_admm.modelling.space.Space.fits", lambda *arguments: False)
    X, y = ta.Variable(4, 5), ta.Variable(5)
    problem = ta.Problem(fn.L1()(EXPRESSIONS[name](X, y)) + fn.SquaredL2()(X - SCALES) + fn.L2()(y))
    form = StandardForm(problem._split_for(ta.ADMM()).bound())
    algebra, x = Explicit(form, _entries.Limits(entries=10**6, probed=0)), torch.randn(3, 25, dtype=torch.float64)
    assert_close(algebra.times(x), form.times(x))
