"""Projections of points that are built from a known ray and normal, at every scale."""

import pytest
import torch

from torch_admm import functions as fn


def magnitudes(count, decades):
    return 10 ** (decades * (2 * torch.rand(count, 1, dtype=torch.float64) - 1))


def check(cone, ray, normal, dtype):
    ray, normal = (a / a.norm(dim=1, keepdim=True) for a in (ray, normal))
    scale = magnitudes(len(ray), 250 if dtype == torch.float64 else 25)
    p, d = ray * magnitudes(len(ray), 6), normal * magnitudes(len(ray), 6)
    v = ((p + d) * scale).to(dtype).requires_grad_()
    x = cone.prox(v, 1.0)
    assert ((x / scale - p).norm(dim=1) <= 200 * torch.finfo(dtype).eps * (p + d).norm(dim=1)).all()
    # The Jacobian of a projection is a contraction.
    assert (torch.autograd.grad(x.sum(), v)[0].norm(dim=1) <= 3**0.5 + 1e-5).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_exponential_cone(dtype):
    rho = torch.cat([magnitudes(2000, 2.5), -magnitudes(2000, 2.5)])
    one = torch.ones_like(rho)
    check(fn.ExponentialCone(), torch.cat([rho, one, rho.exp()], 1), torch.cat([one, 1 - rho, -(-rho).exp()], 1), dtype)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("alpha", [2**-7, 0.25, 0.5, 0.875])
def test_power_cone(alpha, dtype):
    x, y, sign = magnitudes(3000, 8), magnitudes(3000, 8), torch.randn(3000, 1).sign()
    z = x**alpha * y ** (1 - alpha)
    normal = torch.cat([-alpha * z / x, (alpha - 1) * z / y, sign], 1)
    check(fn.PowerCone(alpha), torch.cat([x, y, sign * z], 1), normal, dtype)


@pytest.mark.parametrize("cone", [fn.ExponentialCone(), fn.PowerCone(0.3), fn.PowerCone(0.5)])
def test_points_on_axes_and_planes_split_into_orthogonal_parts(cone):
    v = torch.cartesian_prod(*[torch.tensor([-1, -1e-20, 0, 1e-300, 1e-9, 2], dtype=torch.float64)] * 3)
    size, nudge = v.abs().amax(1, keepdim=True).clamp(min=1e-300), 1e-9 * torch.randn_like(v)
    x = cone.prox(v.requires_grad_(), 1.0)
    assert torch.autograd.grad(x.sum(), v)[0].isfinite().all()
    assert (x / size * (v - x) / size).sum(1).abs().max() < 1e-14
    assert ((cone.prox(v / size + nudge, 1.0) - x / size).norm(dim=1) <= nudge.norm(dim=1) + 1e-14).all()


def test_bad_arguments_are_named():
    for alpha in (0, 1, 1.5, torch.tensor([0.5, 1.0])):
        with pytest.raises(ValueError, match="alpha must be"):
            fn.PowerCone(alpha)
    with pytest.raises(ValueError, match="needs 3 entries along dim=-1"):
        fn.ExponentialCone(dim=-1).prox(torch.zeros(2, 3, 4), 1.0)


@pytest.mark.parametrize(
    "cone", [fn.ExponentialCone(dim=-2), fn.PowerCone(0.3, dim=-2), fn.SecondOrderCone(dim=-2)], ids=repr
)
def test_the_blocks_of_newtons_method_are_the_projections_differences(cone):
    v, units = torch.randn(50, 3, 4, dtype=torch.float64), 1e-7 * torch.eye(3, dtype=torch.float64)[..., None]
    columns = torch.stack([(cone.prox(v + unit, 1.0) - cone.prox(v - unit, 1.0)).mT / 2e-7 for unit in units], -1)
    torch.testing.assert_close(cone._jacobian(v, 1.0), columns, atol=1e-6, rtol=0)
