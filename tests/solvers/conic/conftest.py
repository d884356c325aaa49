"""Random cone programs that are built around their solution, or around a certificate that they have none."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from torch_admm.kernels.conic.layout import Cones, Layout


def orthant(rng, size):
    active = rng.random(size) < 0.4
    return ~active * (0.1 + rng.random(size)), active * (0.1 + rng.random(size))


def second_order(rng, size):
    u = rng.standard_normal(size - 1)
    u /= np.linalg.norm(u)
    return np.r_[1, u], np.r_[1, -u], np.r_[2, u], np.r_[2, u]


def exponential(rng):
    rho = rng.uniform(-3, 3)
    return np.r_[rho, 1, math.exp(rho)], np.r_[-1, rho - 1, math.exp(-rho)], np.r_[0, 1, 2], np.r_[-1, 0, 1]


def power(rng, alpha):
    x, y = rng.uniform(0.1, 2, 2)
    t = x**alpha * y ** (1 - alpha)
    return np.r_[x, y, t], np.r_[alpha * t / x, (1 - alpha) * t / y, -1], np.r_[x, y, t / 2], np.r_[1, 1, 0.5]


def either(rng, ray, normal, inside, inside_dual):
    return [(ray, normal), (ray, normal), (inside, 0 * ray), (0 * ray, inside_dual)][rng.integers(4)]


def semidefinite(rng, order):
    Q, upper = np.linalg.qr(rng.standard_normal((order, order)))[0], np.triu_indices(order)
    return [((Q * spectrum) @ Q.T * np.where(np.eye(order), 1, 2**0.5))[upper] for spectrum in orthant(rng, order)]


def complementary(rng, cones, degenerate):
    """s and z, and the size of each cone. In a `degenerate` pair, some cones have s = z = 0."""
    pairs = [(np.zeros(1), rng.standard_normal(1)) for _ in range(cones.zero)]
    pairs += [orthant(rng, 1) for _ in range(cones.nonnegative)]
    pairs += [either(rng, *second_order(rng, size)) for size in cones.second_order]
    pairs += [semidefinite(rng, order) for order in cones.semidefinite]
    pairs += [either(rng, *exponential(rng)) for _ in range(cones.exponential)]
    pairs += [either(rng, *power(rng, alpha)) for alpha in cones.power]
    pairs = [np.array(pair) * (not degenerate or rng.random() < 0.8) for pair in pairs]
    return *np.concatenate(pairs, 1), [pair.shape[1] for pair in pairs]


class Programs(NamedTuple):
    """Dense data with a batch axis, a solution, and the units that the variables were given."""

    layout: Layout
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    units: np.ndarray

    @property
    def entries(self):
        return np.concatenate([self.P[:, *self.layout.P], self.A[:, *self.layout.A]], 1)


def draw(cones: Cones, n, rank, batch=8, outcome="solution", degenerate=False, decades=0, seed=0):
    """P has this `rank`. Rows, variables, the cost and the solution get units that spread over ± `decades`."""
    rng, samples = np.random.default_rng(seed), []
    for _ in range(batch):
        s, z, sizes = complementary(rng, cones, degenerate)
        A, root, x = rng.standard_normal((len(s), n)), rng.standard_normal((n, rank)), rng.standard_normal(n)
        if outcome == "unbounded":
            ray = rng.standard_normal(n)
            A -= np.outer(A @ ray + complementary(rng, cones, degenerate)[0], ray) / (ray @ ray)
            root -= np.outer(ray, ray @ root) / (ray @ ray)
        if outcome == "infeasible":
            proof = z + complementary(rng, cones, degenerate)[1]
            A -= np.outer(proof, proof @ A) / (proof @ proof)
        P = root @ root.T
        q, b = -P @ x - A.T @ z, A @ x + s
        if outcome == "unbounded":
            q -= ray * (q @ ray + 1) / (ray @ ray)
        if outcome == "infeasible":
            b -= proof * (b @ proof + 1) / (proof @ proof)
        E, D, (cost, length) = (10 ** rng.uniform(-decades, decades, size) for size in (len(sizes), n, 2))
        E = E.repeat(sizes)
        P, q = cost * D[:, None] * P * D / length, cost * D * q
        samples.append((P, q, E[:, None] * A * D, length * E * b, length * x / D, length / D))
    rows, columns = np.indices(A.shape).reshape(2, -1)
    return Programs(
        Layout(n, np.triu_indices(n if rank else 0), (rows, columns), cones), *map(np.stack, zip(*samples, strict=True))
    )


@pytest.fixture
def programs():
    return draw
