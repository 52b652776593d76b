"""A study: a config with its files read and its blocks found, ready to run."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cfpipe.config.cluster import Cluster
from cfpipe.config.expand import Case, Keep, Layer, ReportKeys, expand, name_after, read_options
from cfpipe.config.fields import known_spelling
from cfpipe.config.keys import nest
from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError, suggest
from cfpipe.core.registry import Block, Registry
from cfpipe.inputs.code import SchemeFile, digest_data
from cfpipe.inputs.yaml_file import read_yaml
from cfpipe.network.drawing import Source
from cfpipe.network.sources import Sources, files_of
from cfpipe.statistics.radio import DIRECTIONS
from cfpipe.study.catalogue import (
    PAPER_SCHEMES,
    Extras,
    catalogue,
    resolve_blocks,
    select,
)
from cfpipe.study.needs import require_runnable
from cfpipe.study.points import read_points
from cfpipe.study.references import with_references
from cfpipe.study.stated import require_effect


@dataclass(frozen=True)
class Point:
    """One scenario at one point of the sweep, with every key of its model settled."""

    scenario: str
    swept: dict[str, Any]
    model: Model
    source: Source
    source_digest: str
    axes: tuple[tuple[str, ...], ...] = ()


@dataclass(frozen=True)
class Study:
    """`origin` names the config in messages, and `home` is the folder of its first file."""

    name: str
    origin: str
    cluster: Cluster
    extras: Extras
    points: tuple[Point, ...]
    keep: Keep = Keep()
    data_files: tuple[str, ...] = ()
    home: Path = Path()
    baseline: str | None = None
    report: ReportKeys = ReportKeys()

    @property
    def blocks(self) -> Registry:
        return catalogue(self.extras)

    @property
    def schemes(self) -> dict[str, Any]:
        return self.blocks.schemes

    @property
    def network_files(self) -> list[str]:
        """The files that the points' networks come from."""
        return list(dict.fromkeys(x for point in self.points for x in files_of(point.model)))

    @property
    def code_files(self) -> list[str]:
        """The users' code, and its data."""
        return [*(x.path for x in self.extras if isinstance(x, SchemeFile)), *self.data_files]

    def resolved_config(self) -> dict[str, Any]:
        """A config that gives these results, with the defaults written out."""
        flats = [point.model.flat() for point in self.points]
        swept = self.points[0].swept
        common = _shared(flats, swept)
        scenarios: dict[str, list[dict[str, Any]]] = {}
        for point, flat in zip(self.points, flats, strict=True):
            scenarios.setdefault(point.scenario, []).append(flat)
        config = {
            "name": self.name,
            **nest(common),
            "scheme_files": [extra.path for extra in self.extras if isinstance(extra, SchemeFile)],
            "baseline": self.baseline,
            "data_files": list(self.data_files),
            "scenarios": {k: nest(_shared(v, swept | common)) for k, v in scenarios.items()},
            "sweep": _sweep(self.points),
            "report": self.report.model_dump(mode="json"),
        }
        return json.loads(json.dumps(config))  # plain lists and numbers, which YAML can write


def scenario_config(points: Sequence[Point]) -> dict[str, Any]:
    """The keys that these points share, and their sweep if they have one."""
    shared = nest(_shared([point.model.flat() for point in points], points[0].swept))
    return shared | {"sweep": _sweep(points)} if points[0].swept else shared


def own_keys(points: Sequence[Point]) -> list[dict[str, Any]]:
    """For each point, the keys in which the points of its scenario differ."""
    own = []
    for _, group in itertools.groupby(points, key=lambda point: point.scenario):
        flats = [point.model.flat() for point in group]
        shared = _shared(flats, {})
        own += [{key: flat[key] for key in flat if key not in shared} for flat in flats]
    return own


def _sweep(points: Sequence[Point]) -> dict[str, Any]:
    sweep = {}
    for keys in points[0].axes:
        rows = dict.fromkeys(tuple(point.swept[key] for key in keys) for point in points)
        sweep[", ".join(keys)] = [list(row) if len(keys) > 1 else row[0] for row in rows]
    return sweep


def _shared(flats: list[dict[str, Any]], without: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in flats[0].items()
        if key not in without and all(flat.get(key, ...) == value for flat in flats)
    }


def load_study(
    files: Sequence[Path] = (),
    overrides: Sequence[Mapping[str, Any]] = (),
    schemes: Iterable[Block] = (),
) -> Study:
    """Validate config files, and mappings on top of them. Nothing is computed or written."""
    layers: list[Layer] = [(read_yaml(file), file.absolute().parent) for file in files]
    layers += [(mapping, Path.cwd()) for mapping in overrides]
    return study_of(layers, files, schemes)


def study_of(
    layers: list[Layer], files: Sequence[Path], own: Iterable[Block] = (), awaiting: bool = False
) -> Study:
    """`files` are those that the layers come from, if any.

    With `awaiting`, a file of networks or of data may be missing, since a rule may make it.
    """
    origin = ", ".join(map(str, files)) or "config"
    home = layers[0][1].resolve() if layers else Path.cwd()
    try:
        options = read_options(layers, name_after(files))
        data = digest_data(x for x in options.data_files if not awaiting or Path(x).exists())
        try:
            code = (SchemeFile.read(x, home, data) for x in options.scheme_files)
            extras: Extras = (*code, *own)
            blocks = catalogue(extras)
        except InputError as error:
            raise InputError(f"scheme_files: {error}") from None
        cases = expand(layers, partial(resolve_blocks, blocks=blocks), read_points)
        points = _points(cases, blocks, awaiting)
        baseline = _baseline(options.baseline, points)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return Study(
        options.name,
        origin,
        options.cluster,
        extras,
        points,
        options.keep,
        options.data_files,
        home,
        baseline,
        options.report,
    )


def _baseline(name: str | None, points: Sequence[Point]) -> str | None:
    """As the study spells it."""
    known = [point.scenario for point in points]
    known += [x for point in points for x in (*(point.model.schemes or ()), *point.model.combiners)]
    if (
        name is not None
        and (name := name if name in known else known_spelling(name, known)) not in known
    ):
        raise InputError(
            f"baseline: the study has no scenario or scheme {name!r}; {suggest(name, known)}"
        )
    return name


def _points(cases: list[Case], blocks: Registry, awaiting: bool) -> tuple[Point, ...]:
    sources, points = Sources(blocks, awaiting), []
    for case in cases:
        try:
            points.append(_settle(case, blocks, sources))
        except InputError as error:
            raise InputError(f"{error}{case.where}") from None
    models = with_references(cases, [point.model for point in points], blocks)
    settled = zip(cases, models, (point.source for point in points), strict=True)
    require_effect(list(settled), blocks, may_draw=not awaiting)
    return tuple(replace(x, model=model) for x, model in zip(points, models, strict=True))


def _settle(case: Case, known: Registry, sources: Sources) -> Point:
    model, found = sources.resolve(case.model)
    before, after = case.model.flat(), model.flat()
    for key in case.swept:
        if before[key] not in (after[key], None):
            raise InputError(f"sweep.{key}: a file decides this key ({after[key]}); remove it")

    frame = model.frame
    default = (*PAPER_SCHEMES, *(name for name, x in known.schemes.items() if x.source_digest))
    names = select(model.schemes or default, known, "schemes")
    if frame.uplink_share is not None:
        frame = frame.model_copy(update={"pairs": _pairs(frame.pairs, names, known)})
    model = model.model_copy(update={"schemes": names, "frame": frame})
    require_runnable(model, known)
    return Point(
        case.scenario,
        case.swept,
        model,
        found.source,
        found.digest,
        case.axes,
    )


def _pairs(
    pairs: tuple[tuple[str, str], ...] | None, names: tuple[str, ...], known: Registry
) -> tuple[tuple[str, ...], ...]:
    """The pairs that share a frame; by default, each uplink scheme with each downlink one."""
    if pairs is None:
        up, down = (
            [name for name in names if known[name].direction == each] for each in DIRECTIONS
        )
        if not (up and down):
            raise InputError(
                "frame.uplink_share: needs a scheme for each direction; add to `schemes`"
            )
        return tuple((first, second) for first in up for second in down)
    chosen = tuple(select(pair, known, "frame.pairs") for pair in pairs)
    for pair in chosen:
        if tuple(known[name].direction for name in pair) != DIRECTIONS:
            raise InputError(f"frame.pairs: {list(pair)} must be an uplink, then a downlink scheme")
    return tuple(dict.fromkeys(chosen))
