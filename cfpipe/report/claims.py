"""The claims of the paper's results section, which claims.yaml lists, tested on the stores.

Each claim is a quantity and the range in which it would be true. It holds if our whole 95%
interval is in that range, fails if none of it is, and is undecided otherwise.
"""

import csv
import itertools
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cfpipe.config.keys import resolve_model
from cfpipe.report.intervals import Estimate
from cfpipe.report.methods import GRID_KEYS, methods_of
from cfpipe.report.results import PointResults
from cfpipe.report.summary import estimate
from cfpipe.report.words import decimals

#: The paper's two deployments, by their numbers of APs. Both have 160 antennas in all.
L40, L160 = 40, 160
_FREE_KEYS = {
    *("preset", "seed", "setups", "realizations", "combiners", "schemes"),
    *("network.aps", "network.antennas", "frame.uplink_share", "frame.pairs"),
    *(f"sparsity.{key}" for key in ("lam", "gamma", "solver", "tolerance", "max_se_loss_percent")),
    *("sparsity.utility", "sparsity.baseline"),
}
_USUAL = {"aps": L40, "combiner": "L-MMSE", "lam": None, "gamma": 0}
_NOT_RUN = Estimate(np.array([math.nan]), np.array([[math.nan]]))
NUMBERS = "ours", "ci_low", "ci_high"

Keys = dict[str, Any]
#: By their numbers of APs.
Points = dict[int, PointResults]


def paper_points(points: list[PointResults]) -> Points:
    """The first point with each of the paper's deployments and parameters, under either preset."""
    area = {"network.side_m": 500, "network.wrap_around": True}
    papers = [resolve_model(area | {"preset": name}).flat() for name in ("authors", "equations")]
    fixed = set(papers[0]) - _FREE_KEYS
    found: Points = {}
    for point in points:
        flat, keys = point.model.flat(), point.model.network
        has_the_size = keys.aps in (L40, L160) and keys.aps * keys.antennas == 160
        if has_the_size and any(all(flat[key] == paper[key] for key in fixed) for paper in papers):
            found.setdefault(keys.aps, point)
    return found


@cache
def stated(kind: str) -> Any:
    """The claims about the `networks` or the `solvers`."""
    return yaml.safe_load(Path(__file__).with_suffix(".yaml").read_bytes())[kind]


def _best(points: Points, of: Keys) -> Estimate:
    """Of the methods that have these keys. What the run lacks is NaN, as is all that follows."""
    point = points.get(of["aps"])
    if not point or point.model.setups != points.get(L40, point).model.setups:
        return _NOT_RUN
    methods = methods_of(point)
    for key in "scheme", "combiner", *GRID_KEYS:
        grid = point.grid_values.get(key, ())
        named = {
            "smallest": grid[:1],
            "largest": grid[1:][-1:],  # a grid of one value has none
            "inner": grid[1:-1],
            "ends": grid[:1] + grid[-1:],
        }
        wanted = named.get(of[key], [of[key]])
        methods = [x for x in methods if not x.has(key) or x.keys[key] in wanted]
    return max((estimate([x], of["metric"]) for x in methods), key=_value, default=_NOT_RUN)


def _value(found: Estimate) -> float:
    return found.value[0]


def _difference(points: Points, of: Keys, changes: list[Keys]) -> Estimate:
    if not changes:
        return _best(points, of)
    return _difference(points, of, changes[1:]) - _difference(points, of | changes[0], changes[1:])


def claim_rows(all_points: list[PointResults]) -> Iterator[dict[str, Any]]:
    points = paper_points(all_points)
    for claim in stated("networks") if points else ():
        axes = claim.get("at_the_worst", ())
        found = []
        grid = points[min(points)].grid_values  # of the 40 APs, if the study has them
        for setting in itertools.product(*(grid[axis] for axis in axes)):
            of = _USUAL | claim["of"] | dict(zip(axes, setting, strict=True))
            ours = _difference(points, of, claim.get("less", []))
            found.append(ours / _best(points, of | claim["over"]) if "over" in claim else ours)
        worst = (max if "below" in claim else min)(found, key=_value)
        yield claim_row(claim, *worst.bounded[0].tolist())


def claim_row(claim: Keys, value: float, *interval: float) -> dict[str, Any]:
    """The verdict comes before the rounding. With no interval at all, the value alone decides."""
    low, high = interval or (value, value)
    least, most = claim.get("above", -math.inf), claim.get("below", math.inf)
    inside = least < low and high < most
    outside = high < least or most < low
    holds = "yes" if inside else "no" if outside else "undecided"
    limits = [f"{side} {claim[side]}" for side in ("above", "below") if side in claim]
    # To the second digit of the interval's half-width, or without one to three digits.
    places = decimals((high - low) / 2, 2) if high > low else decimals(value, 3)
    shown = np.round([value, *(interval or (math.nan, math.nan))], places).tolist()
    return {
        **{key: claim[key] for key in ("figure", "claim", "paper")},
        **dict(zip(NUMBERS, shown, strict=True)),
        "holds_if": limits[0] if len(limits) == 1 else f"{least} to {most}",
        "holds": "not run" if math.isnan(value) else holds,
    }


def read_claims(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="", encoding="utf-8") as file:
        return [row | {x: float(row[x]) for x in NUMBERS} for row in csv.DictReader(file)]
