import csv
import re

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from helpers import reported, small
from scipy.stats import ttest_rel

import cfpipe
from cfpipe.cluster.progress import Progress
from cfpipe.pipeline.product import Product, in_memory
from cfpipe.report import comparison, results
from cfpipe.report.intervals import Estimate
from cfpipe.report.page import write_page


def written(report, folder):
    """Write all of a report, and return its page."""
    report.draw(folder / "figures", report.figures, Progress())
    report.write_tables(folder)
    pictures = {name: folder / "figures" / f"{name}.png" for name in report.figures}
    write_page(folder / "report.html", report, pictures, {})
    return (folder / "report.html").read_text(encoding="utf-8")


def stored(report, kind):
    return in_memory(Product(kind, report.builder.plans), report.builder)


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("piece_bytes", [1, 1e6])
def test_the_summary_equals_what_xarray_and_scipy_make_of_the_stores(monkeypatch, piece_bytes):
    monkeypatch.setattr(results, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(comparison, "PIECE_BYTES", piece_bytes)
    tree = cfpipe.simulate(small(setups=7, cluster__setups_per_chunk=3))
    store = tree["default/downlink"].dataset
    summary = tree["summary"].dataset.sel(scenario="default", scheme=store.scheme)
    np.testing.assert_allclose(summary.se, store.se.mean(["setup", "ue"]))
    np.testing.assert_allclose(summary.se_95_likely, store.se.quantile(0.05, ["setup", "ue"]))
    np.testing.assert_allclose(summary.power_w, store.power_w.mean("setup"))
    low, high = scipy.stats.ttest_1samp(store.ee.values, 0, axis=-1).confidence_interval()
    np.testing.assert_allclose([summary.ee_ci_low, summary.ee_ci_high], [low, high])


def test_intervals_cover_the_truth_although_a_networks_ues_are_correlated():
    rng = np.random.default_rng(0)
    se = 10 + rng.standard_normal((400, 200, 1)) + rng.standard_normal((400, 200, 10))
    _, low, high = Estimate.quantile(se, 0.05).bounded.T
    truth = 10 + np.sqrt(2) * scipy.stats.norm.ppf(0.05)
    assert 0.91 < np.mean((low < truth) & (truth < high)) < 0.985
    other = 2 * se + rng.standard_normal((400, 200, 1))
    _, low, high = (Estimate.mean(other.mean(axis=2)) / Estimate.mean(se.mean(axis=2))).bounded.T
    assert 0.91 < np.mean((low < 2) & (high > 2)) < 0.985


@pytest.mark.parametrize("percent", [0, 1, 20])
def test_the_budget_picks_the_best_ee_within_the_loss(percent):
    config = small(sparsity__lam=[1e-3, 0.03, 1, 30], sparsity__max_se_loss_percent=percent)
    summary = cfpipe.simulate(config)["summary"].dataset.sel(scenario="default", combiner="L-MMSE")
    sparse = summary.sel(scheme="S-LSFD")
    allowed = sparse.ee.where(sparse.se >= (1 - percent / 100) * summary.se.sel(scheme="O-LSFD"))
    assert allowed.notnull().any() == (percent > 0)
    np.testing.assert_equal(sparse.budget_ee.item(), allowed.max().item())
    if percent:
        assert sparse.ee.sel(lam=sparse.budget_lam, gamma=sparse.budget_gamma) == sparse.budget_ee
    assert summary.budget_ee.sel(scheme="O-LSFD").isnull()


def test_claims_come_from_the_stores_and_can_fail(tmp_path):
    config = {
        "setups": 20,
        "realizations": 64,
        "combiners": ["L-MMSE"],
        "sparsity.gamma": [0, 0.01],
    }
    verdicts = {}
    for preset in "authors", "equations":
        report = reported(tmp_path / preset, config | {"preset": preset})
        claims = {row["claim"]: row for row in report.claims}
        gain = claims["EE, S-LSFD at lam=0.1 and gamma=0 over O-LSFD"]
        ee = stored(report, "uplink").ee.sel(lam=0.1, gamma=0).mean("setup")
        assert gain["ours"] == pytest.approx(ee.values[2, 0] / ee.values[0, 0], abs=0.005)
        assert all(round(gain[key], 3) == gain[key] for key in ("ours", "ci_low", "ci_high"))
        assert claims["mean SE of O-LSFD, L-MMSE over MR"]["holds"] == "not run"
        verdicts[preset] = gain["holds"]
    assert verdicts == {"authors": "yes", "equations": "no"}


def test_the_bounds_of_a_lead_are_those_of_its_difference_on_the_same_networks(tmp_path):
    report = reported(
        tmp_path, small(setups=8, combiners=["MR"], schemes=["O-LSFD", "P-LSFD", "G-LSFD"])
    )
    se = stored(report, "uplink").se.values[:, 0, 0, 0].mean(axis=-1)
    low, high = ttest_rel(se[1], se[0]).confidence_interval()
    panels = report.chart("default_uplink").panels
    assert panels[3].series[1].y_bounds[0] == pytest.approx([low, high])


def test_the_page_stands_alone_and_each_figure_has_its_data(finished):
    root = finished[0] / "results" / "my study"
    page = (root / "report.html").read_text(encoding="utf-8")
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    assert page.count("<img") == len(list(root.glob("figures/*.pdf"))) > 0
    assert 'id="claims"' not in page
    data = rows(root / "figures" / "default_uplink.csv")
    summary = xr.open_zarr(root / "summary.zarr").sel(scheme="S-LSFD", gamma=0.1).squeeze()
    assert [float(row["b_S_LSFD_gamma_0_1_y"]) for row in data] == summary.ee.values.tolist()
    assert len(rows(root / "summary.csv")) == 6 + 3 * 2 * 2


def test_a_users_text_stays_text_in_paths_the_page_and_the_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.csv", "sub/../<script>$x^{ {x}'.csv"]
    (tmp_path / "sub").mkdir()
    for name in names:
        (tmp_path / name).write_text(f"x,y\n0,0\n100,{len(name)}\n")
    config = small(setups=1, combiners=["MR"], schemes=["P-LSFD"], network__aps=2)
    report = reported(tmp_path / "results", config | {"sweep": {"network.ap_positions": names}})
    page = written(report, tmp_path / "report")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert rows(tmp_path / "report" / "summary.csv")[0]["network_ap_positions"] == "'=1+1.csv"


@pytest.mark.filterwarnings("error")
def test_one_network_and_one_lam_have_means_and_figures_and_the_page_has_its_notes(tmp_path):
    gain_db = np.random.default_rng(0).uniform(-25, 5, (8, 5))
    gain_db[:, 2] = -160
    np.savez(tmp_path / "n.npz", gainOverNoisedB=gain_db)
    config = small(
        network__file=tmp_path / "n.npz", setups=1, schemes=["O-LSFD", "S-LSFD"], combiners=["MR"]
    )
    page = written(
        reported(
            tmp_path / "results", config | {"sparsity.lam": [0.01], "report.labels": {"<b>": "x"}}
        ),
        tmp_path,
    )
    first = rows(tmp_path / "summary.csv")[0]
    assert (float(first["se"]) > 0, first["se_ci_low"]) == (True, "NaN")
    assert "nothing in this study is called &lt;b&gt;" in page
    assert "20.0% of the UEs are out of coverage" in page
    assert page.index("has the best mean SE") < page.index("<img") < page.index("<table")


def test_the_budget_never_picks_a_setting_that_serves_nobody():
    config = small(schemes=["S-LSFD"], sparsity__lam=[1e8, 1e9], sparsity__max_se_loss_percent=100)
    assert cfpipe.simulate(config)["summary"].budget_lam.isnull().all()


def test_a_loss_may_count_from_another_scenario():
    scenarios = {"base": {"uplink.theta": 0}, "other": {"sparsity.baseline": "base"}}
    config = small(schemes=["O-LSFD", "G-LSFD"], combiners=["MR"], scenarios=scenarios)
    summary = cfpipe.simulate(config | {"sparsity.max_se_loss_percent": 100})["summary"].dataset
    base = summary.sel(scenario="base", scheme="O-LSFD").isel(combiner=0, lam=0, gamma=0)
    chosen = summary.sel(scenario="other", scheme="G-LSFD").isel(combiner=0)
    assert chosen.budget_se_loss_percent == pytest.approx(100 * (1 - chosen.budget_se / base.se))
    assert chosen.budget_ee_ratio == pytest.approx(chosen.budget_ee / base.ee)


def test_the_worst_lam_of_a_claim_is_from_the_grid_of_its_own_networks(tmp_path):
    config = {"preset": "authors", "setups": 6, "combiners": ["MR"], "schemes": ["S-LSFD"]}
    single = {"network.aps": 160, "network.antennas": 1, "sparsity.lam": [0.05]}
    report = reported(tmp_path, config | {"scenarios": {"single": single, "multi": {}}})
    text = "APs per UE of S-LSFD with MR, largest gamma over 0, at the worst lam"
    (claim,) = (row for row in report.claims if row["claim"] == text)
    store = in_memory(Product("uplink", report.builder.plans[1:]), report.builder)
    aps = store.aps_per_ue.sel(scheme="S-LSFD").mean("setup")
    worst, reach = (aps[..., -1] / aps[..., 0]).max().item(), claim["ci_high"] - claim["ours"]
    assert claim["ours"] == pytest.approx(worst, abs=reach / 10)


def test_the_metrics_have_the_stores_order_and_a_users_components_their_names(tmp_path):
    report = reported(tmp_path, small(combiners=["MR"], schemes=["S-LSFD"]))
    assert list(report.comparison.filed)[-3:] == ["total_power_w", "fronthaul_load", "steps"]
    names = map(report.comparison.words.component, ["rf", "adc_chain", "fronthaul_m"])
    assert list(names) == ["RF", "ADC chain", "Fronthaul m"]


def test_a_lead_across_deployments_and_the_best_inner_lam_are_those_of_the_stores(tmp_path):
    scenarios = {"multi": {}, "single": {"network.aps": 160, "network.antennas": 1}}
    config = {"preset": "authors", "setups": 3, "realizations": 16, "sparsity.gamma": [0]}
    config |= {"schemes": ["FPA", "P-LSFP", "S-LSFP"], "scenarios": scenarios}
    report = reported(tmp_path, config)
    claims = {row["claim"]: row for row in report.claims}
    se = cfpipe.simulate(config)["summary"].se.isel(gamma=0)
    lead = (se.sel(scheme="P-LSFP") - se.sel(scheme="FPA")).sel(combiner="MR").isel(lam=0)
    along = se.sel(scenario="multi", scheme="S-LSFP", combiner="L-MMSE").values
    for text, expected in [
        (
            "mean SE lead of P-LSFP on FPA with MR, 40 x 4 less 160 x 1 (bit/s/Hz)",
            lead[0] - lead[1],
        ),
        (
            "mean SE of S-LSFP, best inner lam over the better end of the grid",
            along[1:-1].max() / along[[0, -1]].max(),
        ),
    ]:
        reach = claims[text]["ci_high"] - claims[text]["ours"]  # it is rounded to a tenth of that
        assert claims[text]["ours"] == pytest.approx(float(expected), abs=reach / 10)
