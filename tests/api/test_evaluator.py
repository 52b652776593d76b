"""The evaluator, against the pipeline, a brute-force simulation and MR's closed form."""

import dataclasses
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import brute_force, small

import cfpipe

CONFIG = small(uplink__partial_interference=False, schemes=["P-LSFD", "P-LSFP"])


def candidates(count, seed=0):
    rng = np.random.default_rng(seed)
    serves = rng.random((count, 8, 5)) < 0.5
    serves[:, 0] = True
    pilot, power_mw = rng.integers(2, size=(count, 5)), rng.uniform(5, 100, (count, 5))
    return {"pilot": pilot, "serves": serves, "power_mw": power_mw}


def one_candidate(seed):
    return {name: values[0] for name, values in candidates(1, seed).items()}


def best_se(mean, second, norm, serves, power_mw):
    """From the moments of vᴴh, (ap, k, i), with optimal weights."""
    se = []
    for k, aps in enumerate(serves.T):
        m, spread = mean[aps, k], second[aps, k] - np.abs(mean[aps, k]) ** 2
        delta = (m * power_mw) @ m.conj().T + np.diag(spread @ power_mw + norm[aps, k])
        xi = np.sqrt(power_mw[k]) * m[:, k]
        se.append(-0.99 * np.log2(1 - (xi.conj() @ np.linalg.solve(delta, xi)).real))
    return se


@pytest.mark.parametrize("combiner", ["L-MMSE", "MR"])
def test_with_the_configs_choices_it_equals_the_pipeline(combiner):
    stored, net = cfpipe.simulate(CONFIG)["default"], cfpipe.Evaluator(CONFIG, 2, combiner)
    for link in "uplink", "downlink":
        ours = getattr(net, link)()
        theirs = stored[link].sel(combiner=combiner, setup=2).isel(scheme=0, lam=0, gamma=0)
        np.testing.assert_allclose(ours.se, theirs.se, rtol=1e-7)
        assert ours.ee == pytest.approx(theirs.ee.item(), rel=1e-7)


@pytest.mark.parametrize("combiner", ["L-MMSE", "L-MMSE+R"])
def test_random_choices_match_a_brute_force_simulation(combiner):
    net, given = cfpipe.Evaluator(CONFIG | {"realizations": 20000}, 0, combiner), one_candidate(1)
    network, choices = net.network.with_pilots(given["pilot"]), (given["serves"], given["power_mw"])
    gains, norms = brute_force(network, 2, *choices, combiner)
    moments = gains.mean(axis=1), (np.abs(gains) ** 2).mean(axis=1), norms.mean(axis=1)
    np.testing.assert_allclose(net.uplink(**given).se, best_se(*moments, *choices), atol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_random_choices_match_mrs_closed_form(seed):
    net, given = cfpipe.Evaluator(CONFIG, seed, "MR"), one_candidate(seed)
    r, same = net.network.correlation, given["pilot"][:, None] == given["pilot"]
    inverse = np.linalg.inv(200 * np.einsum("ki,liab->lkab", same, r) + np.eye(2))
    mean = 200 * same * np.einsum("liab,lkbc,lkca->lki", r, inverse, r)
    estimated = 200 * r @ inverse @ r
    second = np.einsum("lkab,liba->lki", estimated, r).real + np.abs(mean) ** 2
    norm = np.einsum("lkaa->lk", estimated).real
    expected = best_se(mean, second, norm, given["serves"], given["power_mw"])
    np.testing.assert_allclose(net.uplink(**given).se, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("names", [("pilot", "serves", "power_mw"), ("power_mw",), ("pilot",)])
def test_a_batch_equals_its_members_in_any_order(link, names):
    given = {name: candidates(4)[name] for name in names}
    batch, score = getattr(cfpipe.Evaluator(CONFIG), link)(**given), cfpipe.Evaluator(CONFIG)
    for i in 2, 0, 3, 1:
        member = getattr(score, link)(**{name: values[i] for name, values in given.items()})
        np.testing.assert_allclose([*batch.se[i], batch.ee[i]], [*member.se, member.ee], rtol=1e-12)


def test_powers_for_each_link_give_fpa():
    stored = cfpipe.simulate(CONFIG | {"schemes": ["FPA"]})["default/downlink"]
    net = cfpipe.Evaluator(CONFIG)
    roots = np.sqrt(net.network.gain) * net.network.serves
    result = net.downlink(link_power_mw=1000 * roots / roots.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(result.se, stored.se[0, 0, 0, 0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    "link, given, words",
    [
        ("uplink", {"pilot": [0, 1, 2, 0, 1]}, "pilot: UE 2 has 2"),
        ("uplink", {"serves": np.ones((5, 8))}, r"serves: has the shape \(5, 8\)"),
        ("uplink", {"power_mw": [1, 1, 1, np.nan, 1]}, "power_mw: UE 3 has nan"),
        ("uplink", {"power_mw": [1, 101, 1, 1, 1]}, "UE 1 would send 101 mW"),
        ("downlink", {"power_mw": [1e5] * 5}, "over its limit of 1000 mW"),
        ("downlink", {"link_power_mw": np.ones((8, 5))}, "does not serve"),
    ],
)
def test_a_wrong_candidate_is_named(link, given, words):
    with pytest.raises(cfpipe.CfpipeError, match=words):
        getattr(cfpipe.Evaluator(CONFIG, combiner="MR"), link)(**given)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_new_pilots_get_the_association_that_follows_from_them(link):
    net, pilot = cfpipe.Evaluator(CONFIG, combiner="MR"), np.array([0, 0, 0, 0, 1])
    gain = net.network.gain
    expected = gain == gain.max(axis=0)  # the master APs, and each AP's strongest UE on each pilot
    expected[:, :4] |= gain[:, :4] == gain[:, :4].max(axis=1, keepdims=True)
    expected[:, 4] = True
    assert (expected != net.network.serves).any()
    assert (getattr(net, link)(pilot=pilot).serves == expected).all()


def test_threads_that_share_an_evaluator_get_what_one_thread_gets():
    config = CONFIG | {"frame.pilots": 4}
    rng = np.random.default_rng(0)
    pilots = rng.integers(4, size=(40, 5))[rng.integers(40, size=1500)]  # more than it keeps
    alone = cfpipe.Evaluator(config, combiner="MR").uplink(pilot=pilots).se
    net, interval = cfpipe.Evaluator(config, combiner="MR"), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(16) as threads:
            shared = list(threads.map(lambda pilot: net.uplink(pilot=pilot).se, pilots))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(shared, alone)


def without_the_kernel(net):
    assert net._mr is not None
    net._mr = None
    return net


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("seed", range(6))
def test_mrs_kernel_equals_the_general_path(link, seed):
    """With idle pilots, UEs and APs, silent UEs, and sizes that leave some lanes empty."""
    rng = np.random.default_rng(seed)
    aps, ues, pilots = int(rng.integers(2, 12)), int(rng.integers(3, 19)), int(rng.integers(1, 6))
    sizes = {"network.aps": aps, "network.ues": ues, "frame.pilots": pilots}
    config = CONFIG | sizes | {"network.antennas": [1, 2, 4][seed % 3]}
    given = {
        "pilot": rng.integers(pilots, size=(5, ues)),
        "serves": rng.random((5, aps, ues)) < np.array([0, 0.1, 0.5, 0.9, 1])[:, None, None],
        "power_mw": rng.uniform(0, 50, (5, ues)) * (rng.random((5, ues)) < 0.9),
    }
    fast = cfpipe.Evaluator(config, combiner="MR")
    general = without_the_kernel(cfpipe.Evaluator(config, combiner="MR"))
    one = {name: values[2] for name, values in given.items()}
    some = [{name: given[name]} for name in given] + [one | {name: given[name]} for name in given]
    for arguments in given, one, *some:
        ours, theirs = (getattr(net, link)(**arguments) for net in (fast, general))
        for name in "se", "ee", "signal", "interference", "noise", "weights", "serves", "power_mw":
            expected = np.asarray(getattr(theirs, name))
            assert np.shape(getattr(ours, name)) == expected.shape
            tiny = 1e-9 * np.abs(expected).max()
            np.testing.assert_allclose(getattr(ours, name), expected, rtol=1e-7, atol=tiny)


@pytest.mark.parametrize(
    "keys", [{"radio.adc_bits": 2}, {"radio.doppler": 0.002}, {"propagation.fading": "rician"}]
)
def test_what_mrs_kernel_lacks_goes_the_general_way(keys):
    config = CONFIG | keys | {"propagation.model": "3gpp-umi", "combiners": ["MR"]}
    stored = cfpipe.simulate(config | {"schemes": ["O-LSFD"]})["default/uplink"]
    ours = cfpipe.Evaluator(config, combiner="MR").uplink(serves=np.ones((8, 5), bool))
    np.testing.assert_allclose(ours.se, stored.se[0, 0, 0, 0, 0], rtol=1e-7)


def test_a_results_ee_is_that_of_its_call_whenever_it_is_read():
    net, given = cfpipe.Evaluator(CONFIG, combiner="MR"), one_candidate(0)
    expected = net.uplink(**candidates(1)).member(0)
    edited, copied = net.uplink(**given), pickle.loads(pickle.dumps(net.uplink(**given)))
    edited.se[:] = given["power_mw"][:] = 0
    edited.serves[:] = False
    for result in edited, copied, dataclasses.replace(edited, antennas=3):
        assert (result.ee, result.power_w) == (expected.ee, expected.power_w)
        assert result.metrics["sum_se"] == expected.se.sum()


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_one_candidate_has_every_field_of_its_place_in_a_batch(direction):
    score = getattr(cfpipe.Evaluator(CONFIG, combiner="MR"), direction)
    alone = score(**{name: values[2] for name, values in candidates(3).items()})
    member = score(**candidates(3)).member(2)
    for field in dataclasses.fields(cfpipe.Result):
        np.testing.assert_equal(getattr(alone, field.name), getattr(member, field.name))
    np.testing.assert_equal(
        vars(score(**one_candidate(2))), vars(score(**candidates(1, 2)).member(0))
    )
    alone.weights[:] = 0  # it is read once, and so keeps the change
    assert not alone.weights.any()


def test_a_result_keeps_the_gains_of_its_call():
    net = cfpipe.Evaluator(CONFIG, combiner="MR")
    result, gain = net.uplink(), net.network.gain.copy()
    net.network.gain[0] *= 2
    np.testing.assert_array_equal(result.gain, gain)


def test_mrs_kernel_releases_the_gil():
    assert cfpipe.Evaluator(CONFIG, combiner="MR")._mr._kernel.targetoptions["nogil"]
