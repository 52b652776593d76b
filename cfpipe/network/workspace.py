"""Networks from the workspace that this field's MATLAB scripts save.

Messages count APs, UEs and setups from 1, as MATLAB does.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Complexes, Floats, adjoint
from cfpipe.core.errors import InputError
from cfpipe.inputs.array_files import read_arrays
from cfpipe.network.access import assign_pilots, heuristic_association

_NAMES = ("gainOverNoisedB", "R", "pilotIndex", "D", "APpositions", "UEpositions")
_ROUNDING = 1e-5  # allows for single precision, and for numerical integration
_MAX_GAIN_DB = 100


@dataclass(frozen=True)
class Workspace:
    """Variables named as in topology.zarr, each with the setups from `first` on its first axis."""

    variables: dict[str, Array]
    first: int = 0

    def between(self, start: int, stop: int) -> Self:
        """What a worker needs for these setups."""
        rows = slice(start - self.first, stop - self.first)
        return replace(self, variables={k: x[rows] for k, x in self.variables.items()}, first=start)

    def arrays(self, model: Model, setup: int) -> dict[str, Array]:
        """One setup's variables. Pilots and association follow the model where none are given."""
        arrays = {name: values[setup - self.first] for name, values in self.variables.items()}
        gain = 10 ** (arrays["gain_db"] / 10)
        if "pilot" not in arrays:
            arrays["pilot"] = assign_pilots(gain, model.frame.pilots)
        if "serves" not in arrays:
            arrays["serves"] = heuristic_association(gain, arrays["pilot"])
        return arrays


def read_workspace(path: Path) -> Workspace:
    """Read and check a .mat or .npz file."""
    try:
        return _assemble(*read_arrays(path, _NAMES))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _assemble(raw: dict[str, Array], present: list[str]) -> Workspace:
    raw = {name: values for name, values in raw.items() if values.size}
    if "R" not in raw and "gainOverNoisedB" not in raw:
        held = ", ".join(present[:12]) or "nothing"
        raise InputError(f"has neither gainOverNoisedB nor R, but {held}; save one of the two")
    found: dict[str, Array] = {}
    if "R" in raw:
        matrices = _setups_first("R", raw["R"], "N×N×L×K")
        if matrices.shape[1] != matrices.shape[2]:
            raise InputError(f"R is {_size(raw['R'].shape)}; it must be N×N×L×K")
        found["correlation"] = _checked_correlation(matrices.transpose(0, 3, 4, 1, 2))
        with np.errstate(divide="ignore"):
            mean_diagonal = np.einsum("...aa", found["correlation"].real) / matrices.shape[1]
            found["gain_db"] = 10 * np.log10(mean_diagonal)
    from_correlation = found.get("gain_db")
    if "gainOverNoisedB" in raw:
        found["gain_db"] = _setups_first("gainOverNoisedB", raw["gainOverNoisedB"], "L×K")
    links = (found["gain_db"] if from_correlation is None else from_correlation).shape[1:]
    if "D" in raw:
        found["serves"] = _setups_first("D", raw["D"], "L×K")
    if "pilotIndex" in raw:
        index = raw["pilotIndex"]
        index = index.T if index.shape == (1, links[1]) else index
        found["pilot"] = _setups_first("pilotIndex", index, "K")

    names = {"correlation": "R", "gain_db": "gainOverNoisedB", "serves": "D", "pilot": "pilotIndex"}
    setups = max(map(len, found.values()))
    for key, values in found.items():
        expected = links[1:] if key == "pilot" else links
        if values.shape[1:3] != expected or len(values) not in (1, setups):
            raise InputError(
                f"{names[key]} is {_size(raw[names[key]].shape)}, which does not fit "
                f"L = {links[0]}, K = {links[1]} and {setups} setups; save matching variables"
            )
    _check_gain(found["gain_db"], from_correlation)
    if "serves" in found:
        _refuse(~np.isin(found["serves"], (0, 1)), "D", "is neither 0 nor 1")
        found["serves"] = found["serves"] == 1
    if "pilot" in found:
        pilot = found["pilot"]
        _refuse(~((pilot >= 1) & (pilot < 1e9) & (pilot == pilot.round())), "pilotIndex",
                "is not a whole number from 1")  # fmt: skip
        found["pilot"] = pilot.astype(np.int64) - 1
    for key, name, count in ("ap", "APpositions", links[0]), ("ue", "UEpositions", links[1]):
        found[f"{key}_position_m"] = _positions(raw.get(name), count, setups)
    return Workspace({k: np.broadcast_to(x, (setups, *x.shape[1:])) for k, x in found.items()})


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "a scalar"


def _setups_first(name: str, values: Array, axes: str) -> Array:
    """Restore the trailing axes of length one that MATLAB drops, and bring the setups first."""
    rank = axes.count("×") + 2
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name} is not a plain numeric array; save one")
    if values.ndim > rank:
        raise InputError(f"{name} is {_size(values.shape)}; it must be {axes}, or {axes}×setups")
    if name != "R":
        if np.iscomplex(values).any():
            raise InputError(f"{name} is complex; it must be real")
        values = values.real.astype(float)
    return np.moveaxis(values.reshape(values.shape + (1,) * (rank - values.ndim)), -1, 0)


def _refuse(wrong: Any, name: str, problem: str) -> None:
    if wrong.any():
        *place, ue = np.argwhere(wrong)[0] + 1
        ap = f"AP {place[1]}, " if len(place) > 1 else ""
        setup = f", setup {place[0]}" if len(wrong) > 1 else ""
        raise InputError(f"{name} of {ap}UE {ue}{setup} (counting from 1) {problem}; correct it")


def _checked_correlation(matrices: Array) -> Complexes:
    matrices = np.ascontiguousarray(matrices, complex)
    _refuse(~np.isfinite(matrices).all(axis=(-2, -1)), "R", "is not finite")
    scale = np.abs(matrices).max(axis=(-2, -1))
    skew = np.abs(matrices - adjoint(matrices)).max(axis=(-2, -1))
    _refuse(skew > _ROUNDING * scale, "R", "is not Hermitian")
    matrices = (matrices + adjoint(matrices)) / 2
    values = np.linalg.eigvalsh(matrices)
    _refuse(values[..., 0] < -_ROUNDING * values[..., -1], "R", "is not positive semidefinite")
    # At a high SNR even a slightly negative eigenvalue would make Ψ indefinite.
    if (dented := values[..., 0] < -1e-14 * scale).any():
        values, vectors = np.linalg.eigh(matrices[dented])
        matrices[dented] = vectors * np.maximum(values, 0)[:, None] @ adjoint(vectors)
    return matrices


def _check_gain(gain_db: Floats, from_correlation: Floats | None) -> None:
    name = "R" if gain_db is from_correlation else "gainOverNoisedB"
    _refuse(np.isnan(gain_db) | (gain_db == np.inf), name, "is not finite")
    _refuse(gain_db > _MAX_GAIN_DB, name, f"is more than {_MAX_GAIN_DB} dB over the noise")
    if from_correlation is not None:
        agree = np.isclose(gain_db, from_correlation, rtol=0, atol=3)
        _refuse(~agree, "R", "must include the gain, but is over 3 dB from gainOverNoisedB")


def _positions(values: Array | None, count: int, setups: int) -> Floats:
    """x + jy, for the map alone. Scripts keep those of their last setup only: those are ignored."""
    if values is None or values.dtype.kind != "c" or values.size != count * setups:
        return np.full((1, count, 2), np.nan)
    values = values.reshape(count, setups).T
    return np.stack([values.real, values.imag], axis=-1).astype(float)
