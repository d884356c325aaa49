"""The nonnegative orthant."""

import numpy as np
from numpy import ndarray

from torch_admm.kernels.conic.cones.base import Cone, compliance
from torch_admm.kernels.jit import entry
from torch_admm.kernels.lanes import group, where


@entry
def _scale(groups: ndarray, start: int, stop: int, first_entry: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        s, z, values = group(g, batches)
        for i in range(start, stop):
            values[first_entry + i - start] = -s[i] / z[i]


@entry
def _correct(groups: ndarray, start: int, stop: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        s, z, ds, dz, target, weight, c = group(g, batches)
        for i in range(start, stop):
            c[i] = s[i] + (weight[0] * ds[i] * dz[i] - target[0]) / z[i]


@entry
def _limit(groups: ndarray, start: int, stop: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        s, z, ds, dz, rate = group(g, batches)
        most = rate[0]
        for i in range(start, stop):
            most = max(most, -min(ds[i] * z[i], dz[i] * s[i]) / (s[i] * z[i]))
        rate[0] = most


@entry
def _project(groups: ndarray, start: int, stop: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        slope, v, s = group(g, batches)
        for i in range(start, stop):
            slope[i - start], s[i] = where(v[i] > 0, 1.0, 0.0), max(v[i], 0.0)


@entry
def _linearise(groups: ndarray, size: int, first_entry: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        slope, values = group(g, batches)
        for i in range(size):
            values[first_entry + i] = -compliance(slope[i])


@entry
def _differentiate(groups: ndarray, start: int, stop: int, batches: tuple[ndarray, ...]) -> None:
    for g in groups:
        slope, dv, ds = group(g, batches)
        for i in range(start, stop):
            ds[i] = slope[i - start] * dv[i]


class Nonnegative(Cone):
    def __init__(self, size: int, first_row: int, first_entry: int) -> None:
        super().__init__(np.ones(size, int), first_row, first_entry)
        self.rows = self.columns = np.arange(first_row, first_row + size)
        self.centre, self.memory, self.ends = np.ones(size), size, (first_row, first_row + size)

    def scale(self, groups: ndarray, kept: ndarray, s: ndarray, z: ndarray, values: ndarray) -> None:
        _scale(groups, *self.ends, self.first_entry, (s, z, values))

    def correct(self, groups: ndarray, kept: ndarray, *vectors: ndarray) -> None:
        _correct(groups, *self.ends, vectors)

    def limit(self, groups: ndarray, kept: ndarray, *vectors: ndarray) -> None:
        _limit(groups, *self.ends, vectors)

    def project(self, groups: ndarray, kept: ndarray, v: ndarray, s: ndarray) -> None:
        _project(groups, *self.ends, (kept, v, s))

    def linearise(self, groups: ndarray, kept: ndarray, values: ndarray) -> None:
        _linearise(groups, self.memory, self.first_entry, (kept, values))

    def differentiate(self, groups: ndarray, kept: ndarray, dv: ndarray, ds: ndarray) -> None:
        _differentiate(groups, *self.ends, (kept, dv, ds))
