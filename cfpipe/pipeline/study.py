"""A study: a config with its files read and its schemes found, ready to run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cfpipe.config.cluster import Cluster
from cfpipe.config.expand import Case, Layer, expand
from cfpipe.config.keys import nest
from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError
from cfpipe.inputs.yaml_file import read_yaml
from cfpipe.network.sources import Source, Sources
from cfpipe.schemes.catalogue import PAPER_SCHEMES, Extras, SchemeFile, catalogue, select
from cfpipe.schemes.registry import BUILT_IN, LINKS, Scheme


@dataclass(frozen=True)
class Point:
    """One scenario at one point of the sweep, with every key of its model settled."""

    scenario: str
    swept: dict[str, Any]
    folder: str
    model: Model
    source: Source
    source_digest: str


@dataclass(frozen=True)
class Study:
    """`origin` names the config in messages."""

    name: str
    origin: str
    cluster: Cluster
    extras: Extras
    points: tuple[Point, ...]

    @property
    def schemes(self) -> dict[str, Scheme]:
        return catalogue(self.extras)

    def resolved_config(self) -> dict[str, Any]:
        """A config that gives these results, with the defaults written out."""
        flats = [point.model.flat() for point in self.points]
        sweep = {
            key: list(dict.fromkeys(point.swept[key] for point in self.points))
            for key in self.points[0].swept
        }
        common = _shared(flats, sweep)
        scenarios: dict[str, list[dict[str, Any]]] = {}
        for point, flat in zip(self.points, flats, strict=True):
            scenarios.setdefault(point.scenario, []).append(flat)
        return {
            "name": self.name,
            **nest(common),
            "scheme_files": [extra.path for extra in self.extras if isinstance(extra, SchemeFile)],
            "scenarios": {k: nest(_shared(v, sweep | common)) for k, v in scenarios.items()},
            "sweep": sweep,
        }


def _shared(flats: list[dict[str, Any]], without: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in flats[0].items()
        if key not in without and all(flat[key] == value for flat in flats)
    }


def load_study(
    files: Sequence[Path] = (),
    overrides: Sequence[Mapping[str, Any]] = (),
    schemes: Iterable[Scheme] = (),
) -> Study:
    """Validate config files, and mappings on top of them. Nothing is computed or written."""
    layers: list[Layer] = [(read_yaml(file), file.absolute().parent) for file in files]
    layers += [(mapping, Path.cwd()) for mapping in overrides]
    origin = ", ".join(map(str, files)) or "config"
    try:
        config = expand(layers)
        try:
            extras: Extras = (*map(SchemeFile.read, config.options.scheme_files), *schemes)
            known = catalogue(extras)
        except InputError as error:
            raise InputError(f"scheme_files: {error}") from None
        sources = Sources()
        points = tuple(_settle(case, known, sources) for case in config.cases)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return Study(config.options.name, origin, config.options.cluster, extras, points)


def _settle(case: Case, known: dict[str, Scheme], sources: Sources) -> Point:
    model, source, source_digest = sources.resolve(case.model)
    before, after = case.model.flat(), model.flat()
    for key in case.swept:
        if before[key] not in (after[key], None):
            raise InputError(f"sweep.{key}: a file decides this key ({after[key]}); remove it")

    frame = model.frame
    default = (*PAPER_SCHEMES, *(name for name in known if name not in BUILT_IN))
    names = select(model.schemes or default, known, "schemes")
    if frame.uplink_share is not None:
        frame = frame.model_copy(update={"pairs": _pairs(frame.pairs, names, known)})
    model = model.model_copy(update={"schemes": names, "frame": frame})
    return Point(case.scenario, case.swept, case.folder, model, source, source_digest)


def _pairs(
    pairs: tuple[tuple[str, str], ...] | None, names: tuple[str, ...], known: dict[str, Scheme]
) -> tuple[tuple[str, ...], ...]:
    """The pairs that share a frame; by default, each uplink scheme with each downlink one."""
    if pairs is None:
        up, down = ([name for name in names if known[name].link == link] for link in LINKS)
        if not (up and down):
            raise InputError("frame.uplink_share: needs a scheme for each link; add to `schemes`")
        return tuple((first, second) for first in up for second in down)
    chosen = tuple(select(pair, known, "frame.pairs") for pair in pairs)
    for pair in chosen:
        if tuple(known[name].link for name in pair) != LINKS:
            raise InputError(f"frame.pairs: {list(pair)} must be an uplink, then a downlink scheme")
    return tuple(dict.fromkeys(chosen))
