"""The comparison's arithmetic against NumPy and SciPy, its intervals' coverage, and its table."""

import shutil
import subprocess
import tarfile

import numpy as np
import pytest
import scipy.stats
from helpers import DATA, small
from matplotlib.figure import Figure

import cfpipe
from cfpipe.api.tables import _comparison
from cfpipe.report.frontier import deployed_frontier
from cfpipe.report.intervals import Estimate, Estimates

CONFIG = small(setups=8, combiners=["MR"], schemes=["P-LSFD"], baseline="plain")
SCENARIOS = {"plain": {}, "random": {"access.pilots": "random"}, "other": {"seed": 5}}


def test_differences_are_paired_on_the_same_networks_and_else_welchs():
    results = cfpipe.simulate(CONFIG | {"scenarios": SCENARIOS})
    table = cfpipe.compare(results).set_index(["scenario", "metric"])
    for scenario, test in ("random", scipy.stats.ttest_rel), ("other", scipy.stats.ttest_ind):
        for metric in "se", "ee":
            ours, base = (
                results[f"{name}/uplink"][metric][0, 0, 0, 0].values.reshape(8, -1).mean(axis=1)
                for name in (scenario, "plain")
            )
            options = {} if scenario == "random" else {"equal_var": False}
            row, bounds = (
                table.loc[scenario, metric],
                test(ours, base, **options).confidence_interval(),
            )
            assert row.paired == (scenario == "random")
            np.testing.assert_allclose(
                [row.value, row.difference, row.difference_ci_low, row.difference_ci_high],
                [ours.mean(), ours.mean() - base.mean(), *bounds],
            )
    se = results["random/uplink"].se[0, 0, 0, 0]
    assert table.value["random", "se_95_likely"] == pytest.approx(np.quantile(se, 0.05))
    assert table.value["random", "throughput_mbps"] == pytest.approx(20 * se.mean())


def networks(rng):
    """Two methods' SEs on 80 networks whose UEs are correlated: N(5, 2), and N(5.5, 2.25)."""
    first = 5 + rng.normal(size=(80, 1)) + rng.normal(size=(80, 20))
    return first, first + 0.5 + rng.normal(0, 0.5, (80, 1))


def intervals(rng):
    (first, second), (other, _) = networks(rng), networks(rng)
    low, higher = 5 - 1.6449 * 2**0.5, 5.5 - 1.6449 * 1.5
    a, b, c = (Estimates.mean(x[None]) for x in (first, second, other))
    p, q, r = (Estimates.quantile(x[None], 0.05) for x in (first, second, other))
    one, two = Estimate.mean(first), Estimate.mean(second)
    return [
        (5, *a.bounded[0, 1:]),
        (low, *p.bounded[0, 1:]),
        (0.5, *b.less(a, paired=True)[0, 1:]),
        (0.5, *b.less(c, paired=False)[0, 1:]),
        (higher - low, *q.less(p, paired=True)[0, 1:]),
        (higher - low, *q.less(r, paired=False)[0, 1:]),
        (0.5, *(two - one).interval()),
        (1.1, *(two / one).interval()),
        (low - 5, *(Estimate.quantile(first, 0.05) - one).interval()),
    ]


def test_each_kind_of_interval_covers_the_truth_about_95_percent_of_the_time():
    rng = np.random.default_rng(0)
    truth, low, high = np.array([intervals(rng) for _ in range(800)]).T
    np.testing.assert_allclose(((low <= truth) & (truth <= high)).mean(axis=1), 0.95, atol=0.03)


def test_a_plot_has_the_means_against_a_swept_key():
    results = cfpipe.simulate(small(schemes=["P-LSFD"], sweep={"network.ues": [3, 5]}))
    axes = cfpipe.plot(results, "ee", "network.ues", Figure().subplots(), combiner="MR")
    ee = results["summary"].ee.sel(combiner="MR").isel(lam=0, gamma=0).squeeze()
    np.testing.assert_allclose(axes.lines[0].get_xydata().T, [[3, 5], ee])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_older_folders_are_compared_and_plotted(version, tmp_path):
    with tarfile.open(DATA / f"format{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = next(tmp_path.rglob("summary.zarr")).parent
    rows = cfpipe.compare(folder).query("metric == 'ee' and scheme == 'S-LSFD'")
    stored = cfpipe.open_results(folder)["summary"].ee.sel(scheme="S-LSFD")
    np.testing.assert_allclose(rows.value, stored.values.ravel())
    assert cfpipe.plot(folder, ax=Figure().subplots(), link="uplink").lines


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_whatever_the_names(tmp_path):
    (tmp_path / "own.py").write_text(
        "import cfpipe\n@cfpipe.scheme('top_10%+')\ndef top(stats): return stats.network.serves"
    )
    keys = {"scheme_files": [str(tmp_path / "own.py")], "schemes": ["top_10%+", "S-LSFD"]}
    table = _comparison(cfpipe.simulate(small(scenarios={"a_b+": {}, "c": {}}, **keys))).latex()
    assert r"top\_10\%+" in table and r"a\_b+" in table
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}%s\end{document}"
    (tmp_path / "page.tex").write_text(document % table, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, check=True)


def test_the_deployed_frontier_has_the_ratios_of_the_stores():
    config = small(schemes=["O-LSFD", "G-LSFD"], combiners=["MR"], sparsity__deployed=True)
    results = cfpipe.simulate(config)
    ((point, summary),) = _comparison(results).summaries.items()
    (series,) = deployed_frontier("frontier", point, summary).panels[0].series
    mean = results["default/uplink"].dataset.isel(combiner=0, gamma=0).mean(["setup", "ue"])
    np.testing.assert_allclose(series.x, mean.ee[1] / mean.ee[0])
    np.testing.assert_allclose(series.y, 100 * (mean.se[1] / mean.se[0] - 1))
