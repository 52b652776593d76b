"""Power models and metrics: the published O-RAN model, and users' own."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, small

import cfpipe
from cfpipe.config.schema import Model
from cfpipe.metrics import measures, power_model
from cfpipe.metrics.result import example


@pytest.mark.parametrize("split, model", [(0, power_model.o_ran_8), (1, power_model.o_ran_7_2)])
def test_o_ran_against_its_authors_code(split, model):
    known = np.load(DATA / "oran.npz")
    for i, se in enumerate(known["se"]):
        awake, links = int(known["awake"][i]), np.arange(int(known["links"][i]))
        keys = {"aps": awake + 2, "ues": len(se), "antennas": int(known["antennas"][i])}
        config = Model(network=keys, frame={"coherence": 192, "pilots": int(known["pilots"][i])})
        serves = np.zeros((1, awake + 2, len(se)), bool)
        serves[0, links % awake, links // awake] = True
        power_mw = np.full((1, len(se)), 1e3 * known["radiated_w"][i] / len(se))
        result = replace(example(config, "downlink", serves), se=se[None], power_mw=power_mw)
        assert sum(model(result).values()) == pytest.approx(known["total_w"][i, split], rel=1e-9)


@cfpipe.power_model("Restated")
def restated(result):
    up, share, n = result.link == "uplink", result.data_share, result.antennas
    links, awake, ues = result.serves.sum(), result.serves.any(axis=1).sum(), len(result.se)
    sent_w, gbps = share * result.power_mw.sum() / 1e3, 0.02 * result.se.sum()
    return {
        "radiated": ues * (1 - share) * 0.1 / 0.25 + sent_w / (0.25 if up else 0.6),
        "fixed": 5 + 0.1 * ues + awake * (0.2 * n + 0.825),
        "links": links * (0.8 * n + 0.01 * share),
        "coding": gbps * (0.8 if up else 0.1),
    }


def test_a_restatement_of_the_papers_model_gives_its_numbers_with_unequal_efficiencies():
    config = small(schemes=["P-LSFD", "S-LSFD", "FPA", "S-LSFP"], combiners=["MR"])
    paper = cfpipe.simulate(config | {"power_model": {"ue_efficiency": 0.25, "ap_efficiency": 0.6}})
    own = cfpipe.simulate(config | {"power_model.name": "Restated"}, extra_schemes=[restated])
    for link in "default/uplink", "default/downlink":
        np.testing.assert_allclose(own[link].ee, paper[link].ee, rtol=1e-12)
    assert own["summary"].component.values.tolist() == ["radiated", "fixed", "links", "coding"]


def test_the_built_in_metrics_and_a_users_own():
    @cfpipe.metric("outage")
    def outage(result, threshold=2.0):
        return (result.se < threshold).mean()

    config = small(schemes=["P-LSFD"], parameters={"threshold": 3})
    results = cfpipe.simulate(config, extra_schemes=[outage])
    uplink = results["default/uplink"]
    se = uplink.se
    expected = {
        "outage": (se < 3).mean("ue"),
        "sum_se": se.sum("ue"),
        "min_se": se.min("ue"),
        "jain": se.mean("ue") ** 2 / (se**2).mean("ue"),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(uplink[name], values)
        np.testing.assert_allclose(results["summary"][name][0], values.mean("setup"))


def test_the_fronthaul_load_counts_samples_or_links():
    schemes = ["P-LSFD", "P-MMSE", "small-cell"]
    results = cfpipe.simulate(small(schemes=schemes, combiners=["MR"], network__antennas=3))
    load = results["default/uplink"].fronthaul_load.isel(combiner=0, lam=0, gamma=0)
    links = results["default/topology"].serves.sum(["ap", "ue"])
    np.testing.assert_allclose(load.sel(scheme="P-LSFD"), 198 * links)  # one for each data symbol
    np.testing.assert_allclose(load.sel(scheme="P-MMSE"), 200 * 3 * 8)  # each antenna's samples
    assert (load.sel(scheme="small-cell") == 0).all()


def test_a_target_is_met_from_a_twentieth_of_a_bit_below_it():
    result = example(Model(network={"ues": 4}))
    result = replace(result, se=np.array([[1.94, 1.96, 2.04, 2.5]]), target_se=np.full((1, 4), 2))
    assert measures.targets_met(result) == [0.75]
