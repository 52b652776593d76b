"""The moments, against a simulation of pilots, channels and noise that shares no code with them."""

import numpy as np
import pytest
from helpers import dense_sinr, small, small_statistics

import cfpipe
from cfpipe.statistics.draws import white_blocks
from cfpipe.statistics.lmmse import lmmse_moments


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def brute_force(network, pilots, serves, power_mw, combiner, draws=30000):
    """Samples of vᴴh, (ap, draw, k, i), and of ‖v‖², (ap, draw, k)."""
    rng, energy = np.random.default_rng(1), pilots * 100.0
    ues, antennas = len(power_mw), network.antennas
    gains, norms = [], []
    for correlation, served in zip(network.correlation, serves, strict=True):
        values, vectors = np.linalg.eigh(correlation)
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        channel = np.einsum("kab,rkb->rka", roots, normal(rng, draws, ues, antennas))
        noise = normal(rng, draws, pilots, antennas)
        estimate, error = np.empty_like(channel), np.empty_like(correlation)
        for k, pilot in enumerate(network.pilot):
            same = network.pilot == pilot
            received = np.sqrt(energy) * channel[:, same].sum(axis=1) + noise[:, pilot]
            psi = energy * correlation[same].sum(axis=0) + np.eye(antennas)
            wiener = np.sqrt(energy) * correlation[k] @ np.linalg.inv(psi)
            estimate[:, k] = received @ wiener.T
            error[k] = correlation[k] - np.sqrt(energy) * wiener @ correlation[k]
        v = estimate
        if combiner == "L-MMSE":
            p = power_mw * served
            z = np.einsum("k,rka,rkb->rab", p, estimate, estimate.conj())
            z += np.einsum("k,kab->ab", p, error) + np.eye(antennas)
            v = np.linalg.solve(z, estimate.swapaxes(1, 2)).swapaxes(1, 2) * power_mw[:, None]
        v = v * served[:, None]
        gains.append(v.conj() @ channel.swapaxes(1, 2))
        norms.append((np.abs(v) ** 2).sum(axis=2))
    return np.array(gains), np.array(norms)


@pytest.mark.parametrize("combiner", ["L-MMSE", "MR"])
@pytest.mark.parametrize(("antennas", "association"), [(1, "all"), (2, "dcc"), (4, "all")])
def test_moments_match_a_brute_force_simulation(combiner, antennas, association):
    stats = small_statistics(
        0, combiner, network__aps=3, network__antennas=antennas, realizations=30000
    )
    serves, power_mw = stats.channels.serves[association], stats.channels.power_mw[association]
    gains, norms = brute_force(stats.network, 2, serves, power_mw, combiner)
    ours = stats.moments(association)
    pairs = (ours.dense_mean(), gains), (ours.second, np.abs(gains) ** 2), (ours.norm, norms)
    for value, samples in pairs:
        error = samples.std(axis=1) / np.sqrt(samples.shape[1])
        assert (np.abs(value - samples.mean(axis=1)) <= 5.5 * error).all()


def twin(estimates, serves, power_mw, white):
    """The kernels in plain NumPy. `white` is (realization, pilot, antenna)."""
    h = np.einsum("lkab,rkb->lrak", estimates.mixing, white[:, estimates.pilot])
    p = (serves * power_mw)[:, None, None]
    floor = np.einsum("lk,lkab->lab", serves * power_mw, estimates.error) + np.eye(h.shape[2])
    v = np.linalg.solve((h * p) @ h.conj().swapaxes(2, 3) + floor[:, None], h * p)
    g = v.conj().swapaxes(2, 3) @ h
    outer = np.einsum("lrak,lrbk->lkab", v, v.conj()) / len(white)
    second = (np.abs(g) ** 2).mean(axis=1) + np.einsum(
        "lkab,liba->lki", outer, estimates.error
    ).real
    same = estimates.pilot == estimates.pilot[:, None]
    return g.mean(axis=1) * same, second, np.einsum("lkaa->lk", outer).real


@pytest.mark.parametrize("antennas", [1, 2, 4, 7, 64])
@pytest.mark.parametrize("realizations", [1, 13, 1100])
def test_kernels_equal_their_numpy_twin(antennas, realizations):
    stats = small_statistics(network__aps=3, network__antennas=antennas, network__ues=6)
    estimates, power_mw = stats.channels.estimates, stats.channels.power_mw["all"]
    serves = np.random.default_rng(antennas).random((3, 6)) < [[0.6], [1], [0]]
    blocks = list(white_blocks(0, 0, realizations, 2, antennas))
    white = np.concatenate([block.reshape(-1, 2, antennas) for block in blocks])
    white = white[white.any(axis=(1, 2))]
    assert len(white) == realizations
    ours, _ = lmmse_moments(estimates, serves, power_mw, blocks)
    expected = twin(estimates, serves, power_mw, white)
    for value, reference in zip((ours.dense_mean(), ours.second, ours.norm), expected, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("combiner", ["L-MMSE", "MR"])
def test_compact_delta_equals_its_definition(combiner):
    stats = small_statistics(0, combiner)
    moments, p = stats.moments(), stats.channels.power_mw["all"]
    mean, aps = moments.dense_mean(), np.arange(8)
    expected = np.einsum("i,lki,mki->klm", p, mean, mean.conj())
    expected[:, aps, aps] = (moments.second @ p + moments.norm).T
    delta, xi = stats.uplink().dense()
    np.testing.assert_allclose(delta, expected, rtol=1e-10)
    np.testing.assert_allclose(xi, np.einsum("k,lkk->kl", np.sqrt(p), mean))


@pytest.mark.parametrize("antennas", [1, 2])
def test_the_stored_error_matches_the_spread_over_seeds(tmp_path, antennas):
    gain_db = small_statistics().network.gain_db
    np.savez(tmp_path / "same.npz", gainOverNoisedB=np.repeat(gain_db[..., None], 80, axis=2))
    config = small(
        network__file=tmp_path / "same.npz", network__antennas=antennas, realizations=256
    )
    uplink = cfpipe.simulate(config | {"schemes": ["O-LSFD"]})["default/uplink"].dataset
    uplink = uplink.isel(scheme=0, lam=0, gamma=0)
    assert (uplink.se_error.sel(combiner="MR") == 0).all()
    uplink = uplink.sel(combiner="L-MMSE")
    for error, se in (uplink.se_error, uplink.se.mean("ue")), (uplink.se_error_per_ue, uplink.se):
        np.testing.assert_allclose(np.sqrt((error**2).mean("setup")), se.std("setup"), rtol=0.3)


def test_one_link_has_the_closed_form_se():
    # With MR on one antenna, SINR = p B / (p β + 1), where B is the variance of the estimate.
    config = small(network__aps=1, network__ues=1, network__antennas=1)
    stats = cfpipe.network_statistics(config, combiner="MR")
    beta = stats.network.gain.item()
    sinr = 100 * (200 * beta**2 / (200 * beta + 1)) / (100 * beta + 1)
    assert dense_sinr(*stats.uplink().dense(), np.ones((1, 1))) == pytest.approx(sinr)
    se = cfpipe.simulate(config)["default/uplink"].se.sel(scheme="O-LSFD", combiner="MR", setup=0)
    np.testing.assert_allclose(se, 198 / 200 * np.log2(1 + sinr))
