"""The config's `report`: its figures, tables and labels, and the answer in words."""

import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import build, reported, small

import cfpipe
from cfpipe.cluster.progress import Progress
from cfpipe.core.errors import InputError
from cfpipe.report import answer
from cfpipe.report.page import write_page
from cfpipe.report.words import number

HARD = r"<b>50% & $x_1^2$ #1 {a} \input ~ é λΔ 中 --"
STUDY = small(setups=5, combiners=["MR"], schemes=["no-LSFD", "P-LSFD", "FPA"]) | {
    "sweep": {"network.aps, network.antennas": [[4, 4], [8, 2], [16, 1]]},
    "report": {
        "metric": "min_se",
        "labels": {"no-LSFD": HARD, "FPA": "=1+1"},
        "figures": {"fig3": {"y": "min_se", "x": "network.aps", "link": "uplink"}},
        "tables": {"table2": {"metric": "min_se", "columns": "network.aps"}},
    },
}


@pytest.fixture(scope="module")
def results():
    return cfpipe.simulate(STUDY)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    report = reported(root / "stores", STUDY)
    report.write_tables(root)
    report.draw(root, ["fig3", "uplink_cdf"], Progress())
    write_page(root / "report.html", report, dict.fromkeys(report.figures, root / "fig3.png"), {})
    return root


def least_se(results, link="uplink"):
    """As (scheme, point, setup)."""
    se = results[f"default/{link}"].se.isel(combiner=0, lam=0, gamma=0)
    return se.min("ue").transpose("scheme", ..., "setup").values


def said(tmp_path, config):
    return answer.terminal_lines(reported(tmp_path, config).comparison)


def test_a_table_and_a_figure_have_the_means_of_the_stores(results, folder):
    means = least_se(results).mean(axis=-1)
    table = cfpipe.table(results, "min_se", columns="network.aps", link="uplink")
    assert (table.index.tolist(), table.columns.tolist()) == ([HARD, "P-LSFD"], [4, 8, 16])
    np.testing.assert_allclose(table, means)
    written = pd.read_csv(folder / "tables" / "table2.csv", index_col=0)
    assert written.index.tolist() == [HARD, "P-LSFD", "'=1+1"]
    np.testing.assert_allclose(written[:2], means)
    np.testing.assert_allclose(pd.read_csv(folder / "fig3.csv").a_P_LSFD_y, means[1])


def test_the_latex_has_even_decimals_the_best_in_bold_and_labels_as_text(results, folder):
    lines = (folder / "tables" / "table2.tex").read_text(encoding="utf-8").splitlines()
    assert lines[4].startswith(r"{Least SE (bit/s/Hz)} & \shortstack[r]{{$L$ = 4}\\{$N$ = 4}} & ")
    means = least_se(results).mean(axis=-1)
    places = 2 + (max(means.max(), least_se(results, "downlink").mean(axis=-1).max()) < 1)
    labels = [
        r"\textless{}b\textgreater{}50\% \& \$x\_1\textasciicircum{}2\$ \#1 \{a\} "
        r"\textbackslash{}input \textasciitilde{} é $\lambda$$\Delta$ "
        r"\ifdefined\Umathcode 中\else[U+4E2D]\fi{} -{}-",
        "P-LSFD",
    ]
    printed = means.round(places)  # at L = 4 the two differ only by rounding, and both are bold
    for label, row in zip(labels, printed, strict=True):
        cells = [f"{value:.{places}f}" for value in row]
        cells = np.where(row == printed.max(axis=0), [rf"\textbf{{{x}}}" for x in cells], cells)
        assert " & ".join([f"{{{label}}}", *cells]) + r" \\" in lines


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_tables_compile_whatever_the_labels(folder):
    body = r"\input{comparison}\input{tables/table2}\input{tables/parameters}"
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}%s\end{document}"
    (folder / "page.tex").write_text(document % body, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "page"], cwd=folder, check=True)


def test_each_printed_interval_is_students(results, folder, tmp_path):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<b>50%" not in page and "&lt;b&gt;50% &amp; $x_1^2$" in page
    row = re.search("<tr><td>P-LSFD</td>(.*)", page)[1]
    samples = least_se(results)[1]
    reach = scipy.stats.t.ppf(0.975, 4) * scipy.stats.sem(samples, axis=1)
    printed = np.array(re.findall(r">([\d.]+) <small>±([\d.]+)", row), float)
    np.testing.assert_allclose(printed.T, [samples.mean(axis=1), reach], atol=0.0051)

    config = small(setups=5, combiners=["MR"], schemes=["no-LSFD", "P-LSFD"])
    report = reported(tmp_path, config)
    report.write_tables(tmp_path)
    se = cfpipe.simulate(config)["default/uplink"].se.values[:, 0, 0, 0].mean(axis=-1)
    low, high = scipy.stats.ttest_rel(se[1], se[0]).confidence_interval()
    terminal = "\n".join(answer.terminal_lines(report.comparison))
    latex = (tmp_path / "comparison.tex").read_text(encoding="utf-8")
    for text in terminal, latex.replace(r"$\pm$", "±"):
        found = np.array(re.search(r"\+([\d.]+) ± ([\d.]+)", text).groups(), float)
        np.testing.assert_allclose(found, [(high + low) / 2, (high - low) / 2], atol=0.0051)
    interval = np.array(re.search(r"interval (\S+) to (\S+)\)", terminal).groups(), float)
    np.testing.assert_allclose(interval, [low, high], rtol=0.05)


def test_error_bars_reach_to_the_bounds(results):
    axes = cfpipe.plot(results, "min_se", "network.aps", scheme="P-LSFD")
    drawn = np.array(axes.collections[0].get_segments())[..., 1]
    bounds = scipy.stats.ttest_1samp(least_se(results)[1], 0, axis=1).confidence_interval()
    np.testing.assert_allclose(drawn.T, bounds)
    assert axes.get_xlabel() == "Number of APs, $L$ ($N$ = 4 to 1)"
    plt.close(axes.figure)


def test_methods_compete_for_bold_at_one_point_and_a_budget_keeps_one_setting(tmp_path):
    tables = {"a": {"columns": "scheme", "lam": "budget"}, "b": {"scheme": ["O-LSFD", "no-LSFD"]}}
    config = small(combiners=["MR"], schemes=["no-LSFD", "O-LSFD", "S-LSFD"])
    config |= {"sweep": {"uplink.max_power_mw": [5, 100]}, "report.tables": tables}
    report = reported(tmp_path, config)
    by_scheme, plain = (make(report.comparison.words) for make in report.own_tables.values())
    assert by_scheme.rows == ["UE power = 5 mW", "UE power = 100 mW"]
    assert [list(x.bold[:2]) for x in by_scheme.columns[:2]] == [[False, False], [True, True]]
    assert plain.columns[0].bold == [False, True, False, True]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_plot_is_ready_to_print(results, folder, tmp_path):
    before = dict(plt.rcParams)
    axes = cfpipe.plot(results, link="uplink", network_aps=8)
    axes.figure.savefig(tmp_path / "own.pdf")
    plt.close(axes.figure)
    assert axes.figure.get_figwidth() == 3.48
    assert axes.get_title() == "$L$ = 8, $N$ = 2"
    label = axes.get_legend().get_texts()[0]
    assert (label.get_text(), label.get_parse_math()) == (HARD, False)
    for path in tmp_path / "own.pdf", folder / "fig3.pdf":
        assert b"/FontFile2" in path.read_bytes() and b"/Type3" not in path.read_bytes()
    assert dict(plt.rcParams) | {"backend": 0} == before | {"backend": 0}


def test_a_parameter_is_called_by_its_label_or_its_own_name(tmp_path):
    (tmp_path / "own.py").write_text(
        "import cfpipe\n@cfpipe.scheme('Own')\ndef own(stats, bits=1): return stats.network.serves"
    )
    config = small(schemes=["Own"], scheme_files=[str(tmp_path / "own.py")])
    config["sweep"] = {"parameters.bits": [1, 2]}
    for labels, expected in ({}, "Bits"), ({"parameters.bits": "ADC bits"}, "ADC bits"):
        report = reported(tmp_path / "results", config | {"report.labels": labels})
        assert report.chart("overview").panels[0].x_label == expected
        assert "parameters" not in " ".join(answer.terminal_lines(report.comparison))


def test_a_change_of_the_report_computes_nothing(tmp_path):
    assert build(tmp_path, STUDY)
    assert build(tmp_path, STUDY | {"report": {"metric": "ee", "labels": {"FPA": "x"}}}) == {}


@pytest.mark.parametrize(
    ("report", "message"),
    [
        ({"metric": "minse"}, "report.metric: .*min_se"),
        ({"figures": {"a": {"x": "network.ues"}}}, "report.figures.a.x: .*network.ues"),
        ({"figures": {"a": {"scheme": "P-LSDF"}}}, "report.figures.a.scheme: .*P-LSFD"),
        ({"figures": {"../a": {}}}, "report.figures: .*cannot be a name"),
        ({"tables": {"a": {"colums": "lam"}}}, "report.tables.a.colums: .*columns"),
        ({"tables": {"a": {"columns": ["scheme"]}}}, "report.tables.a.columns: "),
        ({"tables": {"a": {"columns": "lam"}}}, "report.tables.a.columns: 'lam' is not swept"),
        ({"tables": {"a": {"metric": ["se", "ee"], "columns": "scheme"}}}, "give only one"),
        ({"tables": {"a": {"metric": "se_lead"}}}, "se_lead needs O-LSFD"),
        ({"figures": {"a": {"scheme": []}}}, "report.figures.a.scheme: "),
        ({"labels": {"no-LSFD": "P-LSFD"}}, "share a label"),
    ],
)
def test_a_wrong_entry_is_named(report, message):
    with pytest.raises(InputError, match=message):
        cfpipe.simulate(STUDY | {"report": report})


def test_a_label_for_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="report.labels: nothing .* P-LSDF; .*P-LSFD"):
        cfpipe.simulate(small(schemes=["P-LSFD"], report={"labels": {"P-LSDF": "Ours"}}))


def test_the_answer_ranks_by_the_authors_metric_and_names_different_bounds(tmp_path):
    config = small(setups=8, combiners=["MR"], schemes=["P-LSFD", "P-MMSE"])
    first, *_, last = said(tmp_path, config | {"report.metric": "min_se"})
    assert first.startswith("Uplink: P-MMSE has the best least SE")
    assert last.startswith("The bounds differ: the SE of P-MMSE comes from an SINR of its own")
    lines = said(
        tmp_path, config | {"report.metric": "aps_per_ue", "schemes": ["O-LSFD", "P-LSFD"]}
    )
    assert "P-LSFD has the lowest APs per UE" in lines[0] and "bounds" not in lines[-1]


def test_a_number_that_rounds_up_to_a_power_of_ten_has_no_stray_point():
    assert [number(x, 2) for x in (9.97, -9.97, 0.997, 5.48e-12)] == ["10", "−10", "1.0", "5.5e-12"]


def test_the_answer_never_ranks_within_the_noise(tmp_path):
    config = small(setups=6, combiners=["MR"], schemes=["P-LSFD"])
    text = said(tmp_path, config | {"scenarios": {"a": {}, "b": {"seed": 1}}})[0]
    assert re.fullmatch(
        r"Uplink: [ab] has .*, but these networks cannot rank it against [ab]\.", text
    )
    text = said(tmp_path, config | {"scenarios": {f"s{i}": {} for i in range(26)}})[0]
    assert re.fullmatch(
        r"Uplink: s0 has the best mean SE, [\d.]+ bit/s/Hz, as 25 others have\.", text
    )


def test_the_terminal_has_a_table_for_each_direction_at_the_point_that_it_names(tmp_path):
    config = small(scenarios={"a": {}, "b": {}}, sweep={"network.ues": [4, 5]})
    lines = said(tmp_path, config)
    uplink, downlink = "\n".join(lines).split("\n\n")[:2]
    assert uplink.startswith("Uplink, at K = 5") and downlink.startswith("Downlink, at K = 5")
    assert "FPA" not in uplink and "O-LSFD" not in downlink and len(lines) < 28
    se = cfpipe.simulate(config)["summary"].se.sel(network_ues=5, scheme="O-LSFD")[0, 0, 0, 0]
    assert re.match(rf"a, O-LSFD, L-MMSE +{se:.2f} ", lines[2])
