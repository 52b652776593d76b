"""Comparing and plotting the methods of a study, and taking a network's links away."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from cfpipe.api.datasets import StoredMethod
from cfpipe.api.networks import check_setup, chosen
from cfpipe.api.studies import Results, tree_of
from cfpipe.report import links, method_charts
from cfpipe.report.comparison import Comparison
from cfpipe.report.drawing import draw_panel, save_chart
from cfpipe.report.methods import Baselines, select
from cfpipe.report.network_map import links_map
from cfpipe.report.results import tree_results
from cfpipe.report.summary import summarise_points


def _comparison(results: Results, baseline: str | None = None) -> Comparison:
    points, config = tree_results(tree_of(results))
    baselines = Baselines(points, baseline or config.get("baseline"))
    return Comparison(summarise_points(points, baselines), baselines)


def compare(results: Results, baseline: str | None = None) -> pd.DataFrame:
    """Each method's means, and their differences from the baseline, with 95% intervals.

    Parameters
    ----------
    results : path or xarray.DataTree
        A results folder of any release, or what `simulate` or `open_results` returns.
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


def plot(
    results: Results, y: str = "se", x: str | None = None, ax: Any = None, **where: Any
) -> Any:
    """A line for each method: the CDF of a metric, or its mean against something.

    Parameters
    ----------
    results : path or xarray.DataTree
        As in `compare`.
    y : str, optional
        A metric, such as "se", "ee" or one of your own.
    x : str, optional
        A swept key, "lam", or another metric. Without one, the lines are CDFs.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    **where
        The `scenario`, `link`, `scheme`, `combiner`, `lam`, `gamma` or swept key, with _ for its
        dot, of the methods to draw: a value, or a list of them.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> plot("results/paper", "ee", "lam", link="uplink", combiner="MR", gamma=0)  # doctest: +SKIP
    """
    comparison = _comparison(results)
    panel = method_charts.panel(comparison, select(comparison.methods, where), y, x)
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    handles = draw_panel(ax, panel)
    legend = ax.legend(handles.values(), handles, frameon=False)
    for text in (*legend.get_texts(), ax.xaxis.label, ax.yaxis.label, *ax.get_xticklabels()):
        text.set_parse_math(False)  # they hold users' text
    return ax


def chosen_links(
    folder: str | PathLike[str],
    setup: int = 0,
    *,
    scheme: str | None = None,
    combiner: str | None = None,
    scenario: str | None = None,
    save: str | PathLike[str] | None = None,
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
        The name of a point's folder. By default the first.
    save : path, optional
        A name under which to write the table as .csv, and a map as .png and .pdf.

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
    point = chosen({point.folder: point for point in points}, scenario)
    check_setup(setup, point.model.setups)
    needed = [x for x in points if x is point or x.scenario == point.model.sparsity.baseline]
    summary = summarise_points(needed, Baselines(needed, next(iter(point.entries))))[point]
    method = links.chosen_method(point, summary, scheme, combiner)
    arrays = StoredMethod.of(tree, config, method).arrays(setup, setup + 1)
    network = {name: values[0] for name, values in arrays.items()}
    table = pd.DataFrame(links.link_rows(network)).astype({"ue": "Int64"})
    table.attrs = {key: method.keys[key] for key in ("scheme", "combiner")}
    if method.entry.axes:
        keys = point.model.sparsity
        table.attrs |= {"lam": keys.lam[method.place[1]], "gamma": keys.gamma[method.place[2]]}
    if save is not None:
        path, title = Path(save), method.label(["scheme", "combiner", "lam"])
        path.parent.mkdir(parents=True, exist_ok=True)
        save_chart(links_map(path.name, point, setup, {title: network["serves"]}), path.parent)
        table.to_csv(path.parent / f"{path.name}.csv", index=False)  # in place of the map's data
    return table
