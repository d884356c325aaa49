"""The nonnegative orthant."""

import numpy as np

from torch_admm.kernels.conic.cones.base import Cone, compliance
from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import Vector, where


@entry
def _scale(cone: Cone, s: Vector, z: Vector, values: Vector) -> None:
    start = cone.start
    for i in range(start, cone.stop):
        values[cone.first_entry + i - start] = -s[i] / z[i]


@entry
def _correct(
    cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, target: Vector, weight: Vector, c: Vector
) -> None:
    for i in range(cone.start, cone.stop):
        c[i] = s[i] + (weight[0] * ds[i] * dz[i] - target[0]) / z[i]


@entry
def _limit(cone: Cone, s: Vector, z: Vector, ds: Vector, dz: Vector, rate: Vector) -> None:
    most = rate[0]
    for i in range(cone.start, cone.stop):
        most = max(most, -min(ds[i] * z[i], dz[i] * s[i]) / (s[i] * z[i]))
    rate[0] = most


@entry
def _project(cone: Cone, v: Vector, s: Vector) -> None:
    slope, start = cone.kept, cone.start
    for i in range(start, cone.stop):
        slope[i - start], s[i] = where(v[i] > 0, 1.0, 0.0), max(v[i], 0.0)


@entry
def _linearise(cone: Cone, values: Vector) -> None:
    slope = cone.kept
    for i in range(cone.count):
        values[cone.first_entry + i] = -compliance(slope[i])


@entry
def _differentiate(cone: Cone, dv: Vector, ds: Vector) -> None:
    slope, start = cone.kept, cone.start
    for i in range(start, cone.stop):
        ds[i] = slope[i - start] * dv[i]


class Nonnegative(Cone):
    scale, correct, limit = _scale, _correct, _limit
    project, linearise, differentiate = _project, _linearise, _differentiate

    def __init__(self, size: int, first_row: int, first_entry: int) -> None:
        super().__init__(np.ones(size, int), first_row, first_entry)
        self.rows = self.columns = np.arange(first_row, first_row + size)
        self.centre, self.memory = np.ones(size), size
