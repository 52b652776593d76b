"""Single precision against double, on a network that is hard for it."""

import numpy as np
import pytest
from helpers import normal

import cfpipe
from cfpipe.statistics import by_pilot, centralized

SCHEMES = ["O-LSFD", "P-LSFD", "C-MMSE", "P-MMSE", "P-RZF", "V-LSFP", "P-MMSE-DL"]


@pytest.mark.parametrize("ues", [8, 96])
def test_rounding_moves_no_ues_se(ues, tmp_path, monkeypatch):
    rng = np.random.default_rng(ues)
    gain = 10 ** rng.normal(-2.5, 1, (12, ues)) * (rng.random((12, ues)) > 0.2)
    gain[0, 0] = 10**6.5  # a metre from its AP
    rays = normal(rng, 12, ues, 4, 4) / 2
    rays[:, ::2, :, 1:] = 0  # rank one
    r = gain[..., None, None] * rays @ rays.conj().swapaxes(-1, -2)
    np.savez(tmp_path / "hard.npz", R=r.transpose(2, 3, 0, 1))
    config = {"network.file": tmp_path / "hard.npz", "frame.pilots": 4, "uplink.theta": 0}
    config |= {"schemes": SCHEMES, "combiners": ["L-MMSE"], "realizations": 128}
    single = cfpipe.simulate(config)
    for module in centralized, by_pilot:
        monkeypatch.setattr(module, "SINGLE_PRECISION", False)
    double = cfpipe.simulate(config)
    for link in "default/uplink", "default/downlink":
        np.testing.assert_allclose(single[link].se, double[link].se, rtol=0, atol=0.002)
    assert (single["default/uplink"].se != double["default/uplink"].se).any()
