import numpy as np
import pytest

numba = pytest.importorskip("numba")
elementary = pytest.importorskip("torch_admm.kernels.conic.cones.elementary")
lanes = pytest.importorskip("torch_admm.kernels.lanes")

SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 800.0, -800.0]
ARGUMENTS = {
    "exp": np.r_[np.linspace(-700, 700, 5001), np.linspace(-1, 1, 5001), SPECIAL],
    "log": np.r_[np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001), 1 + 1e-12, 1 - 1e-12, SPECIAL],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_agrees_with_numpy_to_a_few_roundings(name):
    function, group, x = getattr(elementary, name), lanes.group, ARGUMENTS[name]

    @numba.njit
    def in_place(packed):
        for g in range(len(packed)):
            group(packed, g)[0] = function(group(packed, g)[0])

    in_place(packed := lanes.pack(x[:, None]))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(lanes.unpack(packed, len(x))[:, 0], getattr(np, name)(x), rtol=1e-15)
