import io

import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn

k = torch.arange(1, 301, dtype=torch.float64)


@pytest.mark.parametrize(
    ("errors", "kind", "value"),
    [
        (5 * 0.97**k, "linear", 0.97),
        (0.9**k * k.cos(), "linear", 0.9),
        (0.5**k + 1e-16 * torch.rand(300), "linear", 0.5),
        ((1 + 0.7**k) - 1, "linear", 0.7),
        ((0.1**k).float(), "linear", 0.1),
        (3 * k**-2, "sublinear", 2.0),
        (k**-0.25, "sublinear", 0.25),
        ((10 - k).relu(), "finite", None),
        (0.9**k * (k < 30), "finite", None),
        (0 * k, "finite", None),
        (2 + k.cos(), "none", None),
        (1.1**k, "none", None),
        (k[:3] ** -1, "none", None),
        (k * float("nan"), "none", None),
    ],
)
def test_known_sequences(errors, kind, value):
    rate = ta.observed_rate(errors)
    assert rate.kind == kind
    if value is not None:
        assert (rate.factor if kind == "linear" else rate.order) == pytest.approx(value, rel=0.01)


def test_the_exponent_of_a_quartic_is_three_quarters_whatever_is_measured():
    x = k**-0.5
    for of, errors in (("distance", x), ("merit", x**4), ("residual", x**3)):
        assert ta.observed_rate(errors, of=of).exponent == pytest.approx(0.75)


def test_a_run_is_read_up_to_its_own_end_and_plotted():
    """With g = 0, the error of ADMM on ½‖x − c‖² shrinks by β/(1 + β) an iteration."""
    problem = ta.Composite(fn.SquaredL2(center=torch.ones(2, 3, dtype=torch.float64)), fn.Zero())
    solution = ta.ProximalADMM(penalty=torch.tensor([1.0, 9.0]), history=True)(problem)
    assert [ta.observed_rate(solution, i).factor for i in (0, 1)] == pytest.approx([0.5, 0.9], rel=0.01)
    figure = ta.plot_history(solution, 0)
    assert len(figure.axes[0].lines[0].get_ydata()) == solution.iterations[0] and "linear" in figure.axes[0].get_title()
    figure.savefig(io.BytesIO(), dpi=20)
    with pytest.raises(ValueError, match="history=True"):
        ta.plot_history(ta.ProximalADMM()(problem))
    with pytest.raises(IndexError, match="2 samples"):
        ta.observed_rate(solution, 2)
