"""The functions for notebooks."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal
from warnings import warn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cfpipe.cluster.executor import Executor
from cfpipe.cluster.progress import Progress
from cfpipe.config.keys import validate
from cfpipe.config.schema import Model, Sparsity
from cfpipe.core.errors import InputError, ResultsError, suggest
from cfpipe.core.registry import Kind, Registry
from cfpipe.inputs.code import SchemeFile
from cfpipe.pipeline import sizing
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.inputs import Inputs, Setup
from cfpipe.report import links
from cfpipe.report.assemble import Report
from cfpipe.report.drawing import save_chart
from cfpipe.report.results import PointResults
from cfpipe.report.tables import write_summary_store
from cfpipe.schemes.context import Statistics
from cfpipe.solvers.certified import solve_path
from cfpipe.solvers.problem import Penalty, Problem, Solution
from cfpipe.statistics.channels import ASSOCIATIONS, Association
from cfpipe.storage.folder import Folder, read_manifest, whole_points
from cfpipe.storage.store import Store
from cfpipe.study.catalogue import catalogue
from cfpipe.study.loading import Study, load_study

#: The path of a YAML file, or the same keys as a mapping.
Config = str | PathLike[str] | Mapping[str, Any]


def _study(config: Config | None, functions: Iterable[Callable[..., Any]] = ()) -> Study:
    functions = list(functions)
    if not all(hasattr(function, "blocks") for function in functions):
        raise InputError(
            "extra_schemes: give functions that are marked with @cfpipe.scheme, or as blocks"
        )
    blocks = [block for function in functions for block in function.__dict__["blocks"]]
    if config is None or isinstance(config, Mapping):
        return load_study([], [config or {}], blocks)
    return load_study([Path(config)], [], blocks)


def _tree(summary: Path, stores: Mapping[str, Path]) -> xr.DataTree:
    paths = {"summary": summary, **stores}
    return xr.DataTree.from_dict({name: xr.open_zarr(path) for name, path in paths.items()})


def simulate(
    config: Config | None = None, *, extra_schemes: Iterable[Callable[..., Any]] = ()
) -> xr.DataTree:
    """Run a study in this process, and return what `open_results` would, but for the statistics.

    The numbers equal the pipeline's. `extra_schemes` are functions marked with `@scheme`, or as
    any other block. A warning about an input file is given as a warning.
    """
    study = _study(config, extra_schemes)
    for warning in study.warnings:
        warn(warning, stacklevel=2)
    with tempfile.TemporaryDirectory(prefix="cfpipe-") as scratch:
        root = Path(scratch)
        builder = Builder(Folder(root), study, Executor())
        sizing.check_fit(study, sizing.measure(study, builder), root)
        shared = len(study.points) > 1  # a single point's statistics are of no use afterwards
        builder.build([x for x in builder.kept if shared or x.kind != "statistics"], Progress())
        report = Report(builder)
        report.summarise(Progress())
        write_summary_store(root / "summary.zarr", report.summarised, study.resolved_config())
        stores = {
            f"{plan.point.folder}/{plan.kind}": builder.built[plan].path
            for plan in builder.kept
            if plan.kind != "statistics"
        }
        return _tree(root / "summary.zarr", stores).load()


def open_results(folder: str | PathLike[str]) -> xr.DataTree:
    """A study's results, such as results/paper, opened lazily after checking that all is there.

    Its nodes are `summary`, and `<scenario>/<store>` or `<scenario>/<sweep point>/<store>`.
    """
    root = Path(folder)
    stores = {
        f"{name}/{kind}": store.path
        for name, (_, point) in whole_points(root).items()
        for kind, store in point.items()
    }
    if name := Store(root / "summary.zarr").missing():
        raise ResultsError(f"{root}/summary.zarr: chunks of {name} are missing; run it again")
    return _tree(root / "summary.zarr", stores)


def network_statistics(
    source: Config | None = None,
    setup: int = 0,
    combiner: str = "L-MMSE",
    *,
    scenario: str | None = None,
) -> Statistics:
    """One network's statistics, as a scheme gets them, from a config or from a results folder.

    `scenario` is the name of a point's folder, and by default the first. The result's
    `weights(name, lam, gamma)` gives those of any scheme.
    """
    if isinstance(source, str | PathLike) and Path(source).is_dir():
        config, stores = _chosen(whole_points(Path(source)), scenario)
        model = Model.model_validate(config)
        inputs = Inputs(model, _blocks_of(Path(source), model), stores, setup, setup + 1)
    else:
        study = _study(source)
        point = _chosen({point.folder: point for point in study.points}, scenario)
        model = point.model
        inputs = Inputs(model, study.blocks, {}, setup, setup + 1, point.source)
    combiner = inputs.blocks.find(Kind.COMBINER, combiner, "combiner").name
    _check_setup(setup, model.setups)
    runner, schemes = Setup(inputs, setup).runner, inputs.blocks.schemes

    def lookup(name: str, lam: float | None, gamma: float | None) -> Any:
        if name not in schemes:
            raise InputError(f"the scheme {name!r} is unknown; {suggest(name, schemes)}")
        return runner.weights(schemes[name], combiner, lam, gamma)

    return replace(runner.statistics(combiner, model), lookup=lookup)


def _blocks_of(root: Path, model: Model) -> Registry:
    """The built-in ones, and those of the study's files if it ran any and they are still there."""
    blocks = catalogue()
    own = set(model.combiners) - set(blocks.kinds[Kind.COMBINER]) or set(model.schemes or ()) - set(
        blocks.schemes
    )
    files = [x for x in read_manifest(root).get("scheme_files", ()) if own and Path(x).is_file()]
    return catalogue(tuple(map(SchemeFile.read, files)))


def chosen_links(
    folder: str | PathLike[str],
    setup: int = 0,
    *,
    scheme: str | None = None,
    combiner: str | None = None,
    scenario: str | None = None,
    save: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """One network's links at the setting that the budget chose, from a results folder.

    There is a row for each link, and one with no `ue` for each AP that sleeps. The table's `attrs`
    have the setting: by default the uplink's with the best EE. `save` is a name under which to
    write the table as .csv, and a map as .png and .pdf.
    """
    root, points = Path(folder), whole_points(Path(folder))
    config, stores = _chosen(points, scenario)
    name, model = scenario or next(iter(points)), Model.model_validate(config)
    _check_setup(setup, model.setups)
    point = PointResults(name.partition("/")[0], {}, model, stores, {})
    place = [x for x in points if x.partition("/")[0] == point.scenario].index(name)
    setting = links.budget_setting(root, point, place, scheme, combiner)
    stats = network_statistics(root, setup, setting.combiner, scenario=scenario)
    serves = stats.weights(setting.scheme, setting.lam, setting.gamma) != 0
    table = pd.DataFrame(links.link_rows(point, setup, serves)).astype({"ue": "Int64"})
    table.attrs = dict(asdict(setting).items())
    if save is not None:
        path = Path(save)
        path.parent.mkdir(parents=True, exist_ok=True)
        save_chart(links.chosen_map(path.name, point, setup, setting, serves), path.parent)
        table.to_csv(
            path.parent / f"{path.name}.csv", index=False
        )  # in place of the map's own data
    return table


def _chosen(points: Mapping[str, Any], name: str | None) -> Any:
    if name is not None and name not in points:
        raise InputError(f"scenario: {name!r} is unknown; {suggest(name, points)}")
    return points[name or next(iter(points))]


def _check_setup(setup: int, setups: int) -> None:
    if setup not in range(setups):
        raise InputError(f"setup: {setup!r} is not in the study; give one from 0 to {setups - 1}")


def delta_xi(
    source: Config | None = None,
    setup: int = 0,
    combiner: str = "L-MMSE",
    *,
    scenario: str | None = None,
    association: Association = "all",
) -> xr.Dataset:
    """One network's uplink Δ and ξ, dense, with the UEs' powers. See `network_statistics`."""
    if association not in ASSOCIATIONS:
        raise InputError(f"association: {association!r} is unknown; use all or dcc")
    quadratic = network_statistics(source, setup, combiner, scenario=scenario).uplink(association)
    delta, xi = quadratic.dense()
    return xr.Dataset(
        {
            "delta": (("ue", "ap", "other_ap"), delta, {"long_name": "Δ", "units": "mW"}),
            "xi": (("ue", "ap"), xi, {"long_name": "ξ", "units": "mW^0.5"}),
            "power_mw": ("ue", quadratic.power_mw, {"long_name": "uplink power", "units": "mW"}),
        }
    )


def solve_sparse(
    delta: ArrayLike,
    xi: ArrayLike,
    lam: float,
    gamma: float = 0,
    *,
    power_mw: ArrayLike = 1,
    penalty: Literal["modulus", "parts"] = "modulus",
    scale: float = 1,
    solver: Literal["newton", "paper"] = "newton",
    tolerance: float = 1e-9,
) -> Solution:
    """Minimise Σ_k [a_kᴴ Δ_k a_k − 2 √p_k Re(a_kᴴ ξ_k)] + s λ Σ |a_kl| + s γ Σ_l ‖a_·l‖₂.

    `delta` is (ue, ap, ap) and `xi` is (ue, ap); s is `scale`. The weights come as (ap, ue).
    """
    given = {"penalty": penalty, "scale": scale, "solver": solver, "tolerance": tolerance}
    keys = validate(Sparsity, {"lam": [lam], "gamma": [gamma], **given})
    xi, power_mw = np.asarray(xi), np.asarray(power_mw, float)
    if power_mw.shape not in ((), xi.shape[:1]) or not (power_mw >= 0).all():
        raise InputError("power_mw: give one power of at least zero, or one for each UE")
    problem = Problem.from_dense(delta, (xi.T * np.sqrt(power_mw)).T)
    terms = Penalty(keys.scale * keys.lam[0], keys.scale * keys.gamma[0], keys.penalty)
    return solve_path(problem, [terms], keys.solver, keys.tolerance)[0]
