"""Comparing and plotting the methods of a study, and taking a network's links away."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cfpipe.api.datasets import StoredMethod
from cfpipe.api.networks import check_setup, chosen
from cfpipe.api.studies import Results, tree_of
from cfpipe.cluster.executor import Executor
from cfpipe.cluster.progress import Progress
from cfpipe.config.expand import ReportKeys
from cfpipe.config.keys import column
from cfpipe.core.errors import InputError
from cfpipe.report import links
from cfpipe.report.comparison import Comparison
from cfpipe.report.drawing import add_legend, draw_chart, draw_panel, save_chart
from cfpipe.report.entries import figure_of, table_of
from cfpipe.report.network_map import links_map
from cfpipe.report.results import tree_results


def _comparison(results: Results, baseline: str | None = None) -> Comparison:
    points, config = tree_results(tree_of(results))
    keys = ReportKeys(**config.get("report", {}))
    comparison = Comparison(points, baseline or config.get("baseline"), keys)
    comparison.reduce(Executor(), Progress())
    return comparison


def compare(results: Results, baseline: str | None = None) -> pd.DataFrame:
    """Each method's means, and their differences from the baseline, with 95% intervals.

    Parameters
    ----------
    results : path or xarray.DataTree
        A results folder, or what `simulate` or `open_results` returns.
    baseline : str, optional
        The scenario, scheme or combiner that differences count from. By default the config's.

    Returns
    -------
    pandas.DataFrame
        The rows of comparison.csv: one for each method, point of the sweep and metric. `paired`
        says whether a difference is taken on the same networks.

    Examples
    --------
    >>> import cfpipe
    >>> results = cfpipe.simulate({"setups": 3, "combiners": "MR", "schemes": ["O-LSFD", "P-LSFD"]})
    >>> compare(results).query("metric == 'se'").difference.lt(0).tolist()
    [False, True]
    """
    return pd.DataFrame(_comparison(results, baseline).rows())


def table(results: Results, metric: str, columns: str | None = None, **where: Any) -> pd.DataFrame:
    """A metric's means, with a row for each method and a column for each value of a key.

    Parameters
    ----------
    results : path or xarray.DataTree
        As in `compare`.
    metric : str
    columns : str, optional
        A swept key, "lam", "combiner" or "scenario". Without one, the metric is the only column.
    **where
        As in `plot`.

    Returns
    -------
    pandas.DataFrame
        Its index has the methods' labels.

    Examples
    --------
    >>> import cfpipe
    >>> study = {"setups": 2, "combiners": "MR", "schemes": ["P-LSFD", "no-LSFD"]}
    >>> results = cfpipe.simulate(study | {"sweep": {"network.ues": [10, 20]}})
    >>> table(results, "min_se", columns="network.ues").columns.tolist()
    [10, 20]
    """
    comparison = _comparison(results)
    found = table_of(comparison, {"metric": metric, "columns": columns} | where)(comparison.words)
    own = [each for each in found.columns if not each.is_difference]
    frame = pd.DataFrame({each.key: each.values[:, 0] for each in own}, found.rows)
    return frame.rename_axis(index="method", columns=columns and column(columns))


def plot(
    results: Results,
    y: str | Sequence[str] = "se",
    x: str | None = None,
    ax: Any = None,
    **where: Any,
) -> Any:
    """A line for each method: the CDF of a metric, or its mean against something.

    Parameters
    ----------
    results : path or xarray.DataTree
        As in `compare`.
    y : str, optional
        A metric, such as "se", "ee" or one of your own. A list gives a panel for each.
    x : str, optional
        A swept key, "lam", "combiner", or another metric. Without one, the lines are CDFs.
    ax : matplotlib.axes.Axes, optional
        By default there is a new figure, in the pipeline's style and with embedded fonts.
    **where
        The `scenario`, `link`, `scheme`, `combiner`, `lam`, `gamma` or swept key, with _ for its
        dot, of the methods to draw: a value, or a list of them. `panels` names a key that gets a
        panel for each of its values.

    Returns
    -------
    matplotlib.axes.Axes
        Those of the first panel.

    Examples
    --------
    >>> plot("results/paper", "ee", "lam", link="uplink", combiner="MR", gamma=0)  # doctest: +SKIP
    """
    chart = figure_of(_comparison(results), {"y": y, "x": x} | where)("plot")
    if ax is None:
        import matplotlib.pyplot as plt

        from cfpipe.report.style import JournalFigure

        return draw_chart(chart, partial(plt.figure, FigureClass=JournalFigure)).axes[0]
    if len(chart.panels) > 1:
        raise InputError(f"ax: takes one panel, and this has {len(chart.panels)}; leave `ax` out")
    add_legend(ax, draw_panel(ax, chart.panels[0]), frameon=False)
    return ax


def chosen_links(
    folder: str | PathLike[str],
    setup: int = 0,
    *,
    scheme: str | None = None,
    combiner: str | None = None,
    scenario: str | None = None,
    save: str | PathLike[str] | None = None,
    **at: Any,
) -> pd.DataFrame:
    """One network's plan, or its links at the setting that the budget chose.

    Parameters
    ----------
    folder : path
        A results folder.
    setup : int, optional
    scheme, combiner : str, optional
        By default a scheme with targets, or else the uplink's with the best EE within the budget.
    scenario : str, optional
        By default the first.
    save : path, optional
        A name under which to write the table as .csv, and a map as .png and .pdf.
    **at
        The point of a sweep, by its keys with _ for the dot, as in ``network_ues=20``.

    Returns
    -------
    pandas.DataFrame
        A row for each link, and one with no `ue` for each AP that sleeps. `power_mw` is the UE's in
        the uplink, and the link's in the downlink. The table's `attrs` have the setting.

    Examples
    --------
    >>> chosen_links("results/plan", setup=3).query("asleep").ap  # doctest: +SKIP
    """
    tree = tree_of(folder)
    points, config = tree_results(tree)
    point = chosen(points, scenario, at)
    check_setup(setup, point.model.setups)
    needed = [x for x in points if x is point or x.scenario == point.model.sparsity.baseline]
    comparison = Comparison(needed, next(iter(point.entries)), ReportKeys())
    comparison.reduce(Executor(), Progress())
    method = links.chosen_method(comparison, point, scheme, combiner)
    if method is None:
        raise InputError(
            "no sparse scheme has a setting within the budget; add one such as A-LSFD to "
            "`schemes`, add a smaller sparsity.lam, or raise sparsity.max_se_loss_percent"
        )
    arrays = StoredMethod.of(tree, config, method).arrays(setup, setup + 1)
    network = {name: values[0] for name, values in arrays.items()}
    table = pd.DataFrame(links.link_rows(network)).astype({"ue": "Int64"})
    table.attrs = {key: method.keys[key] for key in ("scheme", "combiner")}
    if method.entry.axes:
        keys = point.model.sparsity
        table.attrs |= {"lam": keys.lam[method.place[1]], "gamma": keys.gamma[method.place[2]]}
    if save is not None:
        path = Path(save)
        title = comparison.words.for_print.method(method, ["scheme", "combiner", "lam"])
        path.parent.mkdir(parents=True, exist_ok=True)
        save_chart(links_map(path.name, point, setup, {title: network["serves"]}), path.parent)
        table.to_csv(path.parent / f"{path.name}.csv", index=False)  # in place of the map's data
    return table
