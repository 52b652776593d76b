"""Correlation matrices from samples of the channels, a block of them at a time."""

import itertools
import math

import numpy as np

from cfpipe.config.schema import MAX_ANTENNAS, Deployment
from cfpipe.core.arrays import Complexes, adjoint
from cfpipe.core.errors import InputError
from cfpipe.inputs.array_files import MAX_ELEMENTS, Loader, explained
from cfpipe.inputs.axes import size_text

SAMPLE_AXES = {"antenna", "ap_antenna", "sample", "path"}
MAX_SAMPLED_ELEMENTS = 4_000_000_000
_BLOCK_ELEMENTS = 2_000_000
#: Fewer samples than this for each antenna make R look more correlated than it is.
_SAMPLES_PER_ANTENNA = 4


def _named(name: str, shape: tuple[int, ...], axes: tuple[str, ...]) -> list[str]:
    """A name for each axis. One of length one needs none, and counts as a sample."""
    if len(axes) >= len(shape):  # MATLAB drops the last axes if they have length one
        return list(axes)
    if len(axes) != sum(size > 1 for size in shape):
        raise InputError(
            f"{name} is {size_text(shape)}, and network.axes has {len(axes)} names; "
            "name every axis, or exactly those that are longer than one"
        )
    names = iter(axes)
    return [next(names) if size > 1 else "sample" for size in shape]


def _antennas(name: str, sizes: dict[str, int], keys: Deployment) -> int:
    if "ap_antenna" not in sizes:
        return sizes["antenna"]
    rows, given = sizes["ap_antenna"], keys.model_fields_set
    antennas = keys.antennas if "antennas" in given else rows // keys.aps if "aps" in given else 0
    if not antennas or rows % antennas or ("aps" in given and keys.aps * antennas != rows):
        raise InputError(
            f"{name} has {rows} antennas of all its APs on one axis; set network.antennas to "
            "those of one AP"
        )
    return antennas


def sampled_correlation(
    name: str, loader: Loader, keys: Deployment, warnings: list[str]
) -> Complexes:
    """The mean of h hᴴ over the samples, and its sum over the paths: (setup, ap, ue, N, N)."""
    name, stored = name or "the array", loader.shape or loader().shape
    axes = _named(name, stored, keys.axes or ())
    shape = (*stored, *[1] * (len(axes) - len(stored)))
    sizes = {"setup": 1} | dict(zip(axes, shape, strict=True))
    sizes["antenna"] = math.prod(n for x, n in zip(axes, shape, strict=True) if x == "antenna")
    antennas = _antennas(name, sizes, keys)
    aps = sizes.get("ap") or sizes["ap_antenna"] // antennas
    links = sizes["setup"], aps, sizes["ue"]
    if antennas > MAX_ANTENNAS or math.prod(links) * antennas**2 > MAX_ELEMENTS:
        raise InputError(
            f"{name} is read as {aps} APs of {antennas} antennas and {links[2]} UEs in {links[0]} "
            "setups, whose R is past the limits; check network.axes, or split the setups"
        )
    if not 0 < math.prod(shape) <= MAX_SAMPLED_ELEMENTS:
        raise InputError(
            f"{name} has {math.prod(shape):.1e} entries; keep from 1 to {MAX_SAMPLED_ELEMENTS:.0e}"
        )
    steps = list(shape)
    while math.prod(steps) > _BLOCK_ELEMENTS:
        cuttable = [i for i, axis in enumerate(axes) if "antenna" not in axis and steps[i] > 1]
        if not cuttable:
            break
        longest = max(cuttable, key=lambda i: steps[i])
        steps[longest] = -(-steps[longest] // 2)
    with explained():
        source = loader.sliced() if loader.sliced and loader.shape else loader()
    total = np.zeros((*links, antennas, antennas), complex)
    order = "setup", "ap", "ap_antenna", "antenna", "ue"
    kept = [i for x in order for i, axis in enumerate(axes) if axis == x]
    lost = np.zeros(links)
    for starts in itertools.product(*map(range, [0] * len(shape), shape, steps)):
        index = tuple(slice(start, start + step) for start, step in zip(starts, steps, strict=True))
        with explained():
            block = np.asarray(source[index[: len(stored)]])
        if block.dtype.kind != "c":
            raise InputError(f"{name} is real, but channel samples are complex; save them so")
        block = np.moveaxis(
            block.reshape(*block.shape, *shape[len(stored) :]), kept, range(len(kept))
        )
        at = tuple(
            index[axes.index(x)] if x in axes else slice(None) for x in ("setup", "ap", "ue")
        )
        own = total[at]
        h = block.reshape(*own.shape[:2], antennas, own.shape[2], -1).swapaxes(2, 3).astype(complex)
        missing = np.isnan(h).any(axis=3, keepdims=True)
        h = np.where(missing, 0, h)
        own += h @ adjoint(h)
        if "path" not in axes:  # tracers pad the links that have fewer paths with NaN
            lost[at] += missing.sum(axis=(3, 4))
    samples = math.prod(size for axis, size in zip(axes, shape, strict=True) if axis == "sample")
    if "path" not in axes and samples < _SAMPLES_PER_ANTENNA * antennas:
        warnings.append(
            f"{name} has {samples} samples of each link, too few for {antennas} antennas, so its "
            f"gains are rough and R looks too correlated; save {_SAMPLES_PER_ANTENNA * antennas} "
            "or more"
        )
    if lost.any():
        warnings.append(f"{name} has NaN in {lost.sum():.0f} of its samples, which are left out")
    return total / np.maximum(samples - lost, 1)[..., None, None]
