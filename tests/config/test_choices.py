"""Presets, targets and models mean what they say, or the user is told."""

import warnings

import numpy as np
import pytest
import yaml
from helpers import REPOSITORY, SMALL, reported, small

import cfpipe
from cfpipe.core.errors import InputError
from cfpipe.report.answer import terminal_lines
from cfpipe.study.loading import load_study

UNNAMED = {key: value for key, value in SMALL.items() if key != "preset"}
PLAN = small(preset="textbook", schemes=["T-LSFD"], combiners=["MR"], setups=4)


def warned(config):
    return [warning.partition(":")[0] for warning in load_study([], [config]).warnings]


def test_without_a_preset_the_numbers_stay_and_there_is_one_warning():
    config = UNNAMED | {"sweep": {"network.ues": [3, 4]}, "schemes": ["O-LSFD"]}
    with pytest.warns(UserWarning, match="preset: is not set.*textbook.*authors") as caught:
        unnamed = cfpipe.simulate(config)["summary"].se
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        named = cfpipe.simulate(config | {"preset": "authors"})["summary"].se
    np.testing.assert_array_equal(unnamed, named)
    with pytest.warns(UserWarning, match="preset: is not set") as caught:
        cfpipe.Evaluator(UNNAMED)
    assert caught[0].filename == __file__


def test_a_preset_may_be_named_in_the_scenarios_or_the_sweep():
    assert warned(UNNAMED | {"sweep": {"preset": ["authors", "textbook"]}}) == []
    assert warned(UNNAMED | {"scenarios": {"a": {"preset": "textbook"}}}) == []
    assert warned(UNNAMED | {"scenarios": {"a": {"preset": "textbook"}, "b": {}}}) == ["preset"]


def test_the_textbook_is_the_equations_at_full_power():
    textbook = cfpipe.simulate(small(preset="textbook"))["default"]
    equations = cfpipe.simulate(small(preset="equations", uplink__theta=0))["default"]
    assert (textbook["uplink"].power_mw.sel(scheme="O-LSFD") == 100).all()
    for link in "uplink", "downlink":
        np.testing.assert_array_equal(textbook[link].se, equations[link].se)


def test_every_shipped_study_but_the_papers_has_the_textbooks_preset():
    files = REPOSITORY.glob("config/*.yaml")
    presets = {x.stem: yaml.safe_load(x.read_text(encoding="utf-8"))["preset"] for x in files}
    assert presets.pop("config") == "authors" and set(presets.values()) == {"textbook"}


def test_without_a_share_every_ue_gets_the_target_where_the_default_would_cap_it(tmp_path):
    capped, whole = ({"se": 0.6}, {"se": 0.6, "share": None})
    assert warned(PLAN | {"targets": capped}) == ["targets.share"]
    assert warned(PLAN | {"targets": whole}) == warned(small(targets=capped)) == []
    said = terminal_lines(reported(tmp_path, PLAN | {"targets": capped}).comparison)[0]
    assert "targets.share caps the targets" in said and "cannot be reached" not in said
    plans = cfpipe.simulate(PLAN | {"targets": whole})["default/uplink"]
    assert (plans.target_se == 0.6).all() and (plans.se > 0.59).all()


def test_a_target_out_of_reach_is_not_called_capped(tmp_path):
    report = reported(tmp_path, PLAN | {"targets": {"se": 30, "share": None}})
    said = terminal_lines(report.comparison)[0]
    assert "20 of 20 UEs miss" in said and "cannot be reached" in said and "caps" not in said
    with pytest.raises(InputError, match="targets.share: null leaves no target"):
        warned(PLAN | {"targets.share": None})


@pytest.mark.parametrize(("decorrelation_m", "shared"), [(0, 0), (1e-9, 0.5)])
def test_three_slopes_give_each_link_its_own_shadowing_at_no_decorrelation(decorrelation_m, shared):
    """Otherwise two links of one AP share half of the variance, however far apart the UEs are."""
    config = small(network__aps=150, network__ues=60, network__side_m=5000, combiners=["MR"])
    config |= {"propagation.model": "three-slope", "propagation.decorrelation_m": decorrelation_m}
    shadowed, plain = (
        cfpipe.network_statistics(config | keys, combiner="MR").network.gain_db
        for keys in ({}, {"propagation.shadowing_db": 0})
    )
    shadowing = shadowed - plain
    assert shadowing.std() == pytest.approx(8, rel=0.1)
    assert shadowing.mean(axis=1).var() / 64 == pytest.approx(shared + 0.01, abs=0.02 + shared / 4)


def test_the_o_ran_models_say_that_they_are_for_20_mhz():
    for name in "o-ran-8", "o-ran-7.2", "paper":
        assert warned(small(power_model__name=name)) == []
        wide = warned(small(power_model__name=name, propagation__bandwidth_mhz=400))
        assert wide == ([] if name == "paper" else ["power_model.name"])


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ("network.ue_antennas", "only UEs with one antenna"),
        ("frame.subcarriers", "one narrow band"),
        ("ris", "no reflecting surfaces"),
        ("network.ue_speed_kmh", "radio.doppler"),
    ],
)
def test_a_key_of_a_model_that_cfpipe_lacks_is_told_so(key, reason):
    with pytest.raises(InputError, match=f"{key}: unknown key; .*{reason}") as error:
        warned(small(**{key: 2}))
    assert "did you mean" not in str(error.value)


def test_a_symbol_is_told_its_key():
    with pytest.raises(InputError, match="network.K: unknown key; did you mean network.ues"):
        warned(small(network__K=2))


def test_the_templates_examples_work_together():
    text = (REPOSITORY / "config" / "template.yaml").read_text(encoding="utf-8")
    head, examples = text.split("# Other models:")
    examples = "\n".join(line.removeprefix("# ") for line in examples.splitlines()[:-1])
    config = yaml.safe_load(head + examples) | {"setups": 1, "realizations": 16}
    assert config["report"]["figures"] and config["radio"]
    with warnings.catch_warnings(action="error"):
        assert cfpipe.simulate(config)["summary"].se.size
