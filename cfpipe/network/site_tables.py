"""From a study's position tables to metres in one plane, with the warnings about them."""

import re
from pathlib import Path

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError
from cfpipe.inputs.headings import Role
from cfpipe.inputs.tables import Positions, read_positions
from cfpipe.network.drawing import Sites
from cfpipe.network.geometry import project
from cfpipe.network.site_setups import rows_by_setup, several_setups_warning

_MAX_EXTENT_M = 1e6
_SMALL_SITE_M = 12


def read_sites(keys: Deployment) -> tuple[Sites, tuple[str, ...]]:
    """Positions and heights, named as in topology.zarr."""
    named: dict[Role, str | None] = {"ap": keys.ap_positions, "ue": keys.ue_positions}
    paths = {role: path for role, path in named.items() if path}
    tables: dict[Role, Positions] = {}
    for role, path in paths.items():
        try:
            tables[role] = read_positions(Path(path), role, keys)
        except InputError as error:
            raise InputError(f"network.{role}_positions: {error}") from None
    if keys.position_columns and not any(table.named for table in tables.values()):
        raise InputError(
            "network.position_columns: no table has the columns "
            f"{' and '.join(keys.position_columns)}; correct them"
        )
    if len({table.geographic for table in tables.values()}) > 1:
        raise InputError(
            f"network.ue_positions: one of {paths['ap']} and {paths['ue']} is in degrees and the "
            "other in metres; give both the same way"
        )
    if keys.use_heights and not any(table.height_column for table in tables.values()):
        raise InputError(
            "network.use_heights: no position table has a column of heights; add height_m"
        )
    sites = Sites()
    warnings: list[str] = []
    for role, table in tables.items():
        where = f"network.{role}_positions: {paths[role]}"
        if table.geographic and keys.scene:
            raise InputError(f"{where}: is in degrees; give x and y in the scene's own metres")
        metres = _in_metres(table, next(iter(tables.values())).values[0], where)
        own = list(table.warnings)
        points = metres if table.heights_m is None else np.column_stack([metres, table.heights_m])
        if _ends_in_a_total(table):
            own.append("its last row is the sum or the mean of the others; remove it")
        rows = rows_by_setup(table, keys, where)
        if keys.setup_column is None and not keys.scene:
            own += several_setups_warning(table, role)
        by_setup = points[None] if rows is None else points[rows]
        kept = np.sort(np.unique(by_setup.round(2) + 0.0, axis=1, return_index=True)[1])
        if len(kept) < by_setup.shape[1] and keys.repeated_sites is None:
            own.append(
                f"its {by_setup.shape[1]} rows repeat {len(kept)} places, as with a row for each "
                f"sector; set network.repeated_sites to merge, or to keep for an {role.upper()} in "
                "each row"
            )
        by_setup = by_setup[:, kept] if keys.repeated_sites == "merge" else by_setup
        points, arrays = (by_setup[0], sites.given) if rows is None else (by_setup, sites.by_setup)
        arrays[f"{role}_position_m"] = np.ascontiguousarray(points[..., :2])
        if table.heights_m is not None:
            arrays[f"{role}_height_m"] = points[..., 2].copy()
        elif table.height_column and keys.use_heights is None:
            own.append(
                f"the heights in its column {table.height_column} are not used; "
                "set network.use_heights to true to use them, or to false"
            )
        if table.others and len(tables) == 1:
            other = "ue" if role == "ap" else "ap"
            own.append(
                f"its {table.others} {other.upper()}s are not used; "
                f"set network.{other}_positions to it too"
            )
        warnings += [f"{paths[role]}: {warning}" for warning in own]
    _check_setups(sites, keys)
    return sites, (*dict.fromkeys(warnings), *_joint_warnings(sites.of_setup(0), tables, paths))


def _ends_in_a_total(table: Positions) -> bool:
    """A site may well stand at the others' centre, so a mean counts only by its name."""
    rest, last = table.values[:-1], table.values[-1]
    if len(rest) < 3:
        return False
    label = " ".join(str(cells[-1]) for cells in table.columns.values())
    if re.search("(?i)mean|average|centroid|mittel|moyenne", label):
        return np.allclose(last, rest.mean(axis=0), rtol=0, atol=0.02 * rest.std(axis=0).max())
    return bool(last.all()) and np.allclose(last, rest.sum(axis=0), rtol=1e-3) and len(rest) > 3


def _check_setups(sites: Sites, keys: Deployment) -> None:
    counts = sorted({len(values) for values in sites.by_setup.values()})
    if keys.setup_column and not counts:
        raise InputError(
            f"network.setup_column: no position table has values in a column {keys.setup_column}; "
            "correct it"
        )
    if len(counts) > 1:
        raise InputError(
            f"network.setup_column: the two tables have {counts[0]} and {counts[1]} networks; "
            "give both the same"
        )


def _in_metres(table: Positions, origin: Floats, where: str) -> Floats:
    apart = np.abs(table.values - origin)
    # The far side of the Earth would project to right here.
    apart_m = np.minimum(apart, 360 - apart) * 111e3 if table.geographic else apart
    if apart_m.max() > _MAX_EXTENT_M:
        raise InputError(
            f"{where}: site {apart_m.max(axis=1).argmax() + 1} "
            f"is over {_MAX_EXTENT_M / 1e3:.0f} km from the first; check its coordinates"
        )
    return project(table.values, origin) if table.geographic else table.values


def _joint_warnings(
    given: dict[str, Floats], tables: dict[Role, Positions], paths: dict[Role, str]
) -> list[str]:
    if not tables:
        return []
    places, files = (
        [given[f"{role}_position_m"] for role in tables],
        " and ".join(dict.fromkeys(paths.values())),
    )
    extent = np.ptp(np.vstack(places), axis=0).max()
    if 0 < extent < _SMALL_SITE_M and not all(table.labelled for table in tables.values()):
        return [
            f"{files}: the site spans only {extent:.3g} m, so x and y may be in km; "
            "set network.position_unit to km, or to m"
        ]
    if len(places) == 2 and np.array_equal(places[0], places[1]):
        return [
            f"{files}: each UE stands at the same place as an AP; "
            "add a column that says AP or UE, or give network.ue_positions a table of its own"
        ]
    return []
