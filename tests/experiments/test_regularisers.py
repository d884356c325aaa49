import math

import pytest
import torch

from experiments import mri
from experiments.common.regularisers import Measured, climb, reconstruct, total_variation
from torch_admm import operators as op


def test_search_ends_at_the_peak():
    found = climb(lambda v: -(math.log(v[0] / 8) ** 2) - math.log(v[1] * 9) ** 2, [1.0, 1.0], [2, 3], 30)
    assert found == pytest.approx([8, 1 / 9])


def test_scan_keeps_its_share_of_the_rows_and_the_energy():
    masks = mri.row_masks(3, 64, 4.0, torch.Generator().manual_seed(0))[:, 0, :, 0]
    assert masks.sum(1).tolist() == [16] * 3 and masks[:, [-2, -1, 0, 1, 2]].all() and (masks[0] != masks[1]).any()
    torch.testing.assert_close(mri.coil_maps(4, 8).abs().square().sum(0), torch.ones(8, 8))


def test_a_scan_with_its_own_rows_may_finish_last():
    generator = torch.Generator().manual_seed(0)
    masks, maps = mri.row_masks(2, 36, 3.0, generator), mri.coil_maps(2, 36)
    x = torch.rand(2, 36, 36, generator=generator).to(torch.complex64)
    x[0] = 0

    def solved(rows):
        A = op.Mask(masks[rows]) @ op.FFT((36, 36)) @ op.Coils(maps)
        return reconstruct(Measured(x[rows], A, A(x[rows])), total_variation, [0.01], 1e-4)

    both = solved(slice(2))
    assert both.iterations[0] < both.iterations[1]
    torch.testing.assert_close(both.objective[1:], solved(slice(1, 2)).objective, rtol=1e-3, atol=0)
