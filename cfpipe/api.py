"""The functions for notebooks."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cfpipe.config.fields import known_spelling
from cfpipe.config.keys import validate
from cfpipe.config.schema import COMBINERS, Model, Sparsity
from cfpipe.core.errors import InputError, ResultsError, suggest
from cfpipe.network.topology import network_from_arrays
from cfpipe.pipeline import sizing
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.executor import Executor
from cfpipe.pipeline.folder import Folder, whole_points
from cfpipe.pipeline.inputs import Inputs
from cfpipe.pipeline.plan import STAGES, plan_study
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.store import Store
from cfpipe.pipeline.study import Study, load_study
from cfpipe.report.assemble import point_results, summarised
from cfpipe.report.tables import write_summary_store
from cfpipe.schemes.catalogue import catalogue
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.runner import Runner
from cfpipe.solvers.certified import solve_path
from cfpipe.solvers.problem import Penalty, Problem, Solution
from cfpipe.statistics.channels import ASSOCIATIONS, Association, Channels

#: The path of a YAML file, or the same keys as a mapping.
Config = str | PathLike[str] | Mapping[str, Any]


def _study(config: Config | None, functions: Iterable[Callable[..., Any]] = ()) -> Study:
    schemes = [getattr(function, "scheme", None) for function in functions]
    if None in schemes:
        raise InputError("extra_schemes: give functions that are marked with @cfpipe.scheme")
    if config is None or isinstance(config, Mapping):
        return load_study([], [config or {}], filter(None, schemes))
    return load_study([Path(config)], [], filter(None, schemes))


def _tree(summary: Path, stores: Mapping[str, Path]) -> xr.DataTree:
    paths = {"summary": summary, **stores}
    return xr.DataTree.from_dict({name: xr.open_zarr(path) for name, path in paths.items()})


def simulate(
    config: Config | None = None, *, extra_schemes: Iterable[Callable[..., Any]] = ()
) -> xr.DataTree:
    """Run a study in this process, and return what `open_results` would, but for the statistics.

    The numbers equal the pipeline's. `extra_schemes` are functions marked with `@scheme`.
    """
    study = _study(config, extra_schemes)
    with tempfile.TemporaryDirectory(prefix="cfpipe-") as scratch:
        root, executor = Path(scratch), Executor()
        builder = Builder(Folder(root), plan_study(study), study.extras, executor)
        sizing.check_fit(study, sizing.measure(study, builder), root)
        for stage in STAGES:
            builder.build(stage, Progress(stage))
        points = summarised(point_results(study, builder), executor, Progress("summary"))
        write_summary_store(root / "summary.zarr", points, study.resolved_config())
        stores = {
            f"{plan.point.folder}/{plan.kind}": store.path
            for plan, store in builder.built.items()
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
    combiner = known_spelling(combiner, COMBINERS)
    if combiner not in COMBINERS:
        raise InputError(f"combiner: {combiner!r} is unknown; {suggest(combiner, COMBINERS)}")
    if isinstance(source, str | PathLike) and Path(source).is_dir():
        config, stores = _chosen(whole_points(Path(source)), scenario)
        model, schemes = Model.model_validate(config), catalogue()
        _check_setup(setup, model.setups)
        runner = Inputs(model, stores, setup, setup + 1).runner(setup, schemes)
    else:
        study = _study(source)
        point = _chosen({point.folder: point for point in study.points}, scenario)
        model, schemes = point.model, study.schemes
        _check_setup(setup, model.setups)
        network = network_from_arrays(model, setup, point.source.arrays(model, setup))
        runner = Runner(Channels(network, model), model, schemes)

    def lookup(name: str, lam: float | None, gamma: float | None) -> Any:
        if name not in schemes:
            raise InputError(f"the scheme {name!r} is unknown; {suggest(name, schemes)}")
        return runner.weights(schemes[name], combiner, lam, gamma)

    return replace(runner.statistics(combiner, model), lookup=lookup)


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
