"""From an iterative method with one parameter to what reviewers and co-authors ask for."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from helpers import reported, run, small, write_config
from matplotlib.figure import Figure
from scipy.io import loadmat

import cfpipe
from cfpipe.report.answer import terminal_lines

CODE = """
import os, time
import cfpipe
from helper import halved

@cfpipe.scheme("Prune")
def prune(stats, keep=2):
    if os.environ.get("STOP"):
        breakpoint()
    terms, gain = stats.uplink(), stats.network.gain
    for step in range(keep + stats.network.setup):
        cfpipe.record(objective=halved(step))
    cfpipe.record(steps=step)
    time.sleep(0.02)
    return cfpipe.optimal_weights(terms, serves=(-gain).argsort(0).argsort(0) < keep)
"""
UPLINK = {"network.ues": 5}
STUDY = small(preset="textbook", setups=3, combiners=["MR"], schemes=["O-LSFD", "Prune", "P-LSFD"])
STUDY |= {
    "scheme_files": ["prune.py"],
    "sweep": {"parameters.keep": [1, 2, 4], "network.ues": [4, 5]},
    "report": {
        "math": True,
        "labels": {"Prune": "Ours", "parameters.keep": r"$m_{\max}$"},
        "figures": {
            "load": {"y": "se", "x": "network.ues", "intervals": False},
            "frontier": {"y": "se", "x": "ee"} | UPLINK,
            "convergence": {"y": "objective", "x": "iteration", "yscale": "log"} | UPLINK,
        },
        "tables": {"cost": {"metric": ["se", "steps", "runtime_ms"], "intervals": True} | UPLINK},
    },
}


def save_code(folder):
    (folder / "prune.py").write_text(CODE)
    (folder / "helper.py").write_text("def halved(step):\n    return 0.5**step\n")


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """The results of a run, in another place. The study's own folder is gone."""
    home = tmp_path_factory.mktemp("home")
    save_code(home)
    write_config(home, STUDY)
    run(home, "cfpipe", "run", "study.yaml", "--cores", "1")
    folder = shutil.move(home / "results/study", tmp_path_factory.mktemp("away") / "study")
    shutil.rmtree(home)
    return Path(folder)


def lines_of(folder, **entry):
    axes = cfpipe.plot(folder, ax=Figure().subplots(), **entry)
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    drawn = [line for line in axes.lines if not line.get_label().startswith("_")]
    return dict(zip(labels, (line.get_xydata().T for line in drawn), strict=True))


def test_a_method_that_a_key_does_not_affect_appears_once(moved):
    ours = [rf"Ours, $m_{{\max}}$ = {keep}" for keep in (1, 2, 4)]
    assert set(lines_of(moved, x="network.ues")) == {"O-LSFD", "P-LSFD", *ours}
    summary = pd.read_csv(moved / "summary.csv")
    assert len(summary) == 2 * 5 == len(cfpipe.compare(moved).query("metric == 'se'"))
    assert summary.query("scheme == 'O-LSFD'").parameters_keep.isna().all()
    stored = cfpipe.open_results(moved)["summary"].dataset.sel(network_ues=5).squeeze()
    frontier = lines_of(moved, x="ee", network_ues=5)
    np.testing.assert_allclose(
        frontier["Ours"], [stored[x].sel(scheme="Prune") for x in ("ee", "se")]
    )
    assert frontier["O-LSFD"].shape == (2, 1)
    flat = lines_of(moved, x="parameters.keep", network_ues=5)["O-LSFD"]
    np.testing.assert_allclose(flat, [[1, 2, 4], stored.se.sel(scheme="O-LSFD")])


def test_a_difference_from_a_baseline_that_varies_has_all_its_rows(moved):
    rows = cfpipe.compare(moved, "Prune").query("metric == 'se' and scheme == 'O-LSFD'")
    assert len(rows) == rows.difference.nunique() == 6


def test_records_are_stored_and_a_trace_keeps_its_last_value_in_a_figure(moved):
    store = xr.open_zarr(moved / "default/uplink.zarr").sel(network_ues=5, parameters_keep=2)
    own = store.sel(scheme="Prune").squeeze()
    assert own.steps.values.tolist() == [1, 2, 3]
    np.testing.assert_equal(own.objective[1].values, [1, 0.5, 0.25, np.nan, np.nan, np.nan])
    assert store.objective.sel(scheme="O-LSFD").isnull().all()
    means = [1, 1 / 2, (1 / 2 + 2 / 4) / 3, (1 / 2 + 1 / 4 + 1 / 8) / 3]
    drawn = lines_of(moved, y="objective", x="iteration", network_ues=5, parameters_keep=2)
    np.testing.assert_allclose(drawn["Ours"], [range(4), means])
    assert "a_Ours_m_max_2_y" in pd.read_csv(moved / "figures/convergence.csv")
    assert not any("low" in name for name in pd.read_csv(moved / "figures/load.csv"))


def test_the_tables_have_times_intervals_and_the_parameters(moved):
    cost = pd.read_csv(moved / "tables/cost.csv", index_col=0)
    assert cost["Median run time (ms)"].filter(like="Ours").min() > 20
    assert "runtime_ms" not in xr.open_zarr(moved / "summary.zarr")
    assert r"{Ours, $m_{\max}$ = 2} & " in (latex := (moved / "tables/cost.tex").read_text())
    assert r"2.00 $\pm$ 2.48" in latex  # Student's interval of 1, 2 and 3 steps
    values = pd.read_csv(moved / "tables/parameters.csv", index_col=0).value
    assert (values["network.ues"], values["parameters.keep"]) == ("4, 5", "1, 2, 4")
    assert values["propagation.gain_at_1m_db"] == "-30.5"
    assert not {"downlink.max_power_mw", "propagation.carrier_ghz", "sparsity.lam"} & {
        *values.index
    }
    assert not (moved / "claims.csv").exists() and not (moved / "budget.csv").exists()


def test_a_schemes_time_leaves_out_the_statistics():
    @cfpipe.combiner("Slow")
    def slow(ap):
        time.sleep(0.1)
        return ap.estimate

    @cfpipe.scheme("Quick")
    def quick(stats):
        return cfpipe.optimal_weights(stats.uplink())

    config = small(setups=1, realizations=8, network__aps=2, combiners=["Slow"], schemes=["Quick"])
    began, results = time.monotonic(), cfpipe.simulate(config, extra_schemes=[slow, quick])
    assert results["default/timings"].runtime_ms.item() < 1000 * (time.monotonic() - began) / 4


def test_a_moved_folder_is_exported_and_only_that_runs_its_code(moved, tmp_path):
    assert {x.name for x in moved.glob("source/*")} == {"config.yaml", "prune.py", "helper.py"}
    assert yaml.safe_load((moved / "source/config.yaml").read_text())["scheme_files"] == [
        "prune.py"
    ]
    export = "cfpipe", "export", moved
    point = "--at", "network.ues=4", "parameters.keep=2"
    said = run(tmp_path, *export, "--scheme", "Prune", "--out", "one.npz", *point).stdout
    assert "network.ues=4, parameters.keep=2" in said
    assert np.load(tmp_path / "one.npz")["parameters_keep"] == 2

    copy = shutil.copytree(moved, tmp_path / "copy")
    (copy / "source/prune.py").write_text("raise SystemExit('ran')")
    assert lines_of(copy, x="network.ues") and len(cfpipe.compare(copy))
    assert cfpipe.dataset(copy, "O-LSFD", network_ues=4, parameters_keep=2).se.notnull().all()
    stored = cfpipe.open_results(copy)["default/uplink"].se
    for kind, read in ("mat", loadmat), ("npz", np.load), ("nc", xr.load_dataset):
        run(tmp_path, "cfpipe", "export", copy, "--out", f"all.{kind}")
        found = read(tmp_path / f"all.{kind}")
        np.testing.assert_equal(np.asarray(found["se"])[0], stored.values)
        assert np.hstack(np.ravel(found["scheme"])).tolist() == ["O-LSFD", "Prune", "P-LSFD"]
        axes = found.se.dims if kind == "nc" else np.hstack(np.ravel(found["se_axes"]))
        assert tuple(axes) == ("scenario", *stored.dims) and "runtime_ms" in found


def test_the_terminal_and_the_map_have_the_users_method(tmp_path):
    save_code(tmp_path)
    config = small(
        setups=2, scheme_files=[str(tmp_path / "prune.py")], report__labels={"Prune": "Ours"}
    )
    config["schemes"] = ["O-LSFD", "P-LSFD", "S-LSFD", "G-LSFD", "no-LSFD", "Prune"]
    report = reported(tmp_path / "results", config)
    assert sum(line.startswith("Ours") for line in terminal_lines(report.comparison)) == 2
    assert report.chart("default_map").panels[1].title == "Ours: 10 links"


def test_debug_stops_at_a_breakpoint(tmp_path, monkeypatch):
    save_code(tmp_path)
    write_config(tmp_path, STUDY | {"sweep": {"network.ues": [4, 5]}, "report": {}})
    monkeypatch.setenv("STOP", "1")
    command = [Path(sys.executable).with_name("cfpipe"), "debug", "study.yaml", "--setup", "2"]
    typed = "p stats.network.setup, stats.network.gain.shape\n" + "c\n" * 9
    done = subprocess.run(
        [*command, "--at", "network.ues=4"],
        cwd=tmp_path,
        input=typed,
        text=True,
        capture_output=True,
    )
    assert "(2, (8, 4))" in done.stdout and "Prune, MR: mean SE" in done.stdout
    assert not (tmp_path / "results").exists()


def test_other_blocks_and_the_built_in_solvers_record():
    @cfpipe.pilot_assignment("Counted")
    def counted(network):
        cfpipe.record(moves=7)
        return np.arange(5) % 2

    @cfpipe.power_control("Full")
    def full(link):
        cfpipe.record(links=link.serves.sum())
        return np.full(5, 100.0)

    config = small(setups=1, combiners=["MR"], access__pilots="Counted")
    config["schemes"] = ["S-LSFD", "MaxMin-DL", "SumSE-DL"]
    results = cfpipe.simulate(
        config | {"uplink.power_control": "Full"}, extra_schemes=[counted, full]
    )
    up, down = (results[f"default/{link}"].dataset for link in ("uplink", "downlink"))
    assert (up.moves == 7).all() and (down.moves == 7).all()
    np.testing.assert_allclose(up.links, 5 * up.aps_per_ue)
    assert up.steps.sel(scheme="S-LSFD").notnull().all()
    reached = down.objective.max("iteration")
    np.testing.assert_allclose(reached[0], down.min_se[0], rtol=1e-6)
    np.testing.assert_allclose(reached[1], down.sum_se[1], rtol=1e-6)
    keys = {"schemes": ["P-LSFD"], "uplink.power_control": "sum-se", "uplink.refit": False}
    up = cfpipe.simulate(small(setups=1, combiners=["MR"]) | keys)["default/uplink"]
    np.testing.assert_allclose(up.objective.max("iteration"), up.sum_se)


@pytest.mark.parametrize(
    ("values", "report", "message"),
    [
        ({"se": 1}, {}, "'se' is taken"),
        ({"a": [1, 2]}, {}, "one finite, real number for a"),
        ({"a": np.nan}, {}, "one finite, real number for a"),
        (
            {"a": 1},
            {"figures": {"f": {"y": "objective", "x": "iteration"}}},
            "no metric 'objective'",
        ),
        ({"a": 1}, {"figures": {"f": {"y": "se", "x": "iteration"}}}, "y: has no iterations"),
        ({"a": 1}, {"figures": {"f": {"xscale": "loglog"}}}, "figures.f.xscale: "),
        ({"a": 1}, {"math": True, "labels": {"Own": r"$\input{x}$"}}, "not mathematics"),
    ],
)
def test_what_cannot_be_recorded_or_drawn_is_refused(values, report, message):
    @cfpipe.scheme("Own")
    def own(stats):
        cfpipe.record(**values)
        return stats.network.serves

    with pytest.raises(cfpipe.CfpipeError, match=message):
        cfpipe.simulate(small(schemes=["Own"], report=report), extra_schemes=[own])


def test_a_parameter_counts_for_its_own_block_alone_even_if_it_changes_no_number():
    @cfpipe.scheme("Own")
    def own(stats, step=1):
        return stats.network.serves

    @cfpipe.combiner("Bent")
    def bent(ap, power=1.0):
        return ap.estimate * np.abs(ap.estimate) ** power

    config = small(setups=2, schemes=["P-LSFD", "Own"], combiners=["MR", "Bent"])
    config["sweep"] = {"parameters.step, parameters.power": [[1, 0], [1, 1], [2, 0], [2, 1]]}
    rows = cfpipe.compare(cfpipe.simulate(config, extra_schemes=[own, bent])).query(
        "metric == 'se'"
    )
    assert rows.groupby(["scheme", "combiner"]).size().tolist() == [4, 2, 2, 1]


def test_every_usual_figure_can_be_drawn_where_scenarios_differ_in_their_direction(tmp_path):
    scenarios = {"Up": {"schemes": ["O-LSFD"]}, "Down": {"schemes": ["V-LSFP", "P-MMSE-DL"]}}
    report = reported(tmp_path, small(setups=2, scenarios=scenarios))
    assert all(report.chart(name).panels for name in report.figures | report.more_figures)


def test_a_label_for_a_recorded_name_is_not_warned_of(tmp_path):
    save_code(tmp_path)
    config = small(combiners=["MR"], schemes=["Prune"], scheme_files=[str(tmp_path / "prune.py")])
    with pytest.warns(UserWarning) as said:
        cfpipe.simulate(config | {"report.labels": {"objective": "Cost", "xyz": "Nothing"}})
    (warning,) = (str(x.message) for x in said if "report.labels" in str(x.message))
    assert "called xyz" in warning and "tracing" not in warning
