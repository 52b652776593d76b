"""All that calls Sionna RT: casting rays at a scene, and finding one AP's paths."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from cfpipe.config.schema import Tracing
from cfpipe.core.arrays import Complexes, Floats
from cfpipe.core.errors import InputError, suggest
from cfpipe.inputs.scenes import INSTALL, SceneFile

_CANDIDATES = 1_000_000  # paths for one source; Sionna drops any more without a word
#: Sionna tells duplicates by a hash table of that size, and loses the paths that collide in it. So
#: fewer places are traced together until the table is this empty, and a gain barely depends on
#: them.
_UNCROWDED = _CANDIDATES // 100
_RECEIVERS = 256
_LEAST_LLVM = 16


@contextmanager
def _quiet() -> Iterator[None]:
    """Dr.Jit reports a missing LLVM on the terminal by itself, in several lines."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as sink:
        terminal = os.dup(2)
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)


@cache
def _sionna() -> tuple[Any, Any]:
    """Mitsuba and Sionna RT, on one thread of the CPU, where the same seed finds the same paths."""
    try:
        with _quiet():
            import drjit
            import mitsuba

            if mitsuba.variant() is None:
                mitsuba.set_variant("llvm_ad_mono_polarized")
            from sionna import rt
    except (ImportError, RuntimeError, AttributeError) as error:
        fix = INSTALL
        if "llvm" in str(error).lower():
            fix = "run: sudo apt-get install libllvm19 (or on macOS, brew install llvm)"
        raise InputError(f"Sionna RT cannot start, and on a CPU it needs LLVM; {fix}") from None
    if (
        str(mitsuba.variant()).startswith("llvm")
        and (llvm := drjit.detail.llvm_version()[0]) < _LEAST_LLVM
    ):
        raise InputError(
            f"Sionna RT cannot trace with LLVM {llvm}, which it found; "
            "run: sudo apt-get install libllvm19, and unset DRJIT_LIBLLVM_PATH"
        )
    drjit.set_thread_count(1)
    mitsuba.set_log_level(mitsuba.LogLevel.Error)
    return mitsuba, rt


@dataclass(frozen=True)
class Paths:
    """One AP's paths to each place, as (place, path). An amplitude of zero is no path.

    `direction` is the unit vector in which a path leaves the AP, on a last axis.
    """

    amplitude: Complexes
    direction: Floats
    direct: Any


class Tracer:
    def __init__(self, file: SceneFile, carrier_ghz: float) -> None:
        self.mitsuba, self.rt = _sionna()
        from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES as KNOWN

        for name in file.materials:
            if name not in KNOWN:
                raise InputError(
                    f"{file.name}: the material {name!r} is unknown; {suggest(name, KNOWN)}"
                )
            if not any(low <= carrier_ghz <= high for low, high in KNOWN[name]):
                bands = " and ".join(f"{low:g} to {high:g}" for low, high in KNOWN[name])
                raise InputError(
                    f"{file.name}: the material {name} is defined for {bands} GHz; "
                    "change propagation.carrier_ghz"
                )
        try:
            self.scene = (
                self.rt.load_scene_from_string(file.xml)
                if "<shape" in file.xml
                else self.rt.load_scene()
            )
            self.scene.frequency = carrier_ghz * 1e9
        except (RuntimeError, ValueError, TypeError) as error:
            said = " ".join(str(error).split())[:400]
            raise InputError(f"{file.name}: Sionna cannot load it ({said}); correct that") from None
        # One isotropic element of unit gain. cfpipe adds the array's phases itself.
        self.scene.tx_array = self.scene.rx_array = self.rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="iso", polarization="V"
        )

    @property
    def bounds(self) -> Floats | None:
        """The least and the greatest (x, y, z), unless the scene is empty."""
        box = self.scene.mi_scene.bbox()
        return np.array([list(box.min), list(box.max)], float) if box.valid() else None

    def cast(self, origins: Floats, direction: tuple[float, ...]) -> tuple[Floats, Floats]:
        """How far each ray goes, perhaps for ever, and the z of the normal of what it hits."""
        if self.bounds is None or not len(origins):
            return np.full(len(origins), np.inf), np.zeros(len(origins))
        start = self.mitsuba.Point3f(*np.ascontiguousarray(origins.T, np.float32))
        ray = self.mitsuba.Ray3f(start, self.mitsuba.Vector3f(*map(float, direction)))
        hit = self.scene.mi_scene.ray_intersect(ray)
        return hit.t.numpy().astype(float), hit.n.z.numpy().astype(float)

    def paths(self, ap_m: Floats, places_m: Floats, keys: Tracing, seed: int) -> Iterator[Paths]:
        """For a few places at a time, in order, which bounds the memory."""
        for material in self.scene.radio_materials.values():
            material.scattering_coefficient = keys.diffuse_scattering
        step, done = _RECEIVERS, 0
        if keys.diffuse_scattering:  # every bounce of every ray may then be a path
            step = min(step, max(1, 4 * _CANDIDATES // (keys.rays * max(keys.depth, 1))))
        # Diffuse paths count as candidates, but do not enter the table.
        room = _CANDIDATES - 1 if keys.diffuse_scattering else _UNCROWDED
        step = min(step, len(places_m))
        while done < len(places_m):
            places = places_m[done : done + step]
            found, count = self._solve(
                ap_m, places, keys, seed, room if step > 1 else _CANDIDATES - 1
            )
            if found:
                done += step
                yield found
            elif step == 1:
                raise InputError(
                    f"tracing.rays: one link has over {_CANDIDATES} paths; use fewer rays"
                )
            else:
                step = max(1, min(step - 1, int(0.8 * len(places) * room / count)))

    def _solve(
        self, ap_m: Floats, places_m: Floats, keys: Tracing, seed: int, room: int
    ) -> tuple[Paths | None, int]:
        """The paths, unless their candidates are more than there is room for, and that count."""
        scene, rt, solver = self.scene, self.rt, self.rt.PathSolver()
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(rt.Transmitter("cfpipe-ap", position=ap_m.tolist()))
        for i, place in enumerate(places_m.tolist()):
            scene.add(rt.Receiver(f"cfpipe-ue-{i}", position=place))
        generate, counts = solver._candidate_generator, []

        def counting(**arguments: Any) -> Any:
            candidates = generate(**arguments)
            counts.append(int(candidates.paths_counter.numpy().max()))
            return candidates

        solver._candidate_generator = counting
        paths = solver(
            scene, max_depth=keys.depth, samples_per_src=keys.rays, seed=seed,
            max_num_paths_per_src=_CANDIDATES, diffraction=keys.diffraction,
            diffuse_reflection=keys.diffuse_scattering > 0, refraction=keys.refraction,
        )  # fmt: skip
        if max(counts) > room:
            return None, max(counts)
        shape = len(places_m), paths.valid.shape[-1]

        def read(tensor: Any) -> Any:
            return tensor.numpy().reshape(shape).astype(float) if shape[1] else np.zeros(shape)

        amplitude = np.nan_to_num(read(paths.a[0]) + 1j * read(paths.a[1])) * read(paths.valid)
        zenith, azimuth = (np.nan_to_num(read(x)) for x in (paths.theta_t, paths.phi_t))
        direction = [
            np.sin(zenith) * np.cos(azimuth),
            np.sin(zenith) * np.sin(azimuth),
            np.cos(zenith),
        ]
        direct = np.ones(shape, bool)
        if keys.depth and shape[1]:
            direct = ~paths.interactions.numpy().any(axis=0).reshape(shape)
        return Paths(amplitude, np.stack(direction, axis=-1), direct), max(counts)


@lru_cache(maxsize=1)
def tracer(file: SceneFile, carrier_ghz: float) -> Tracer:
    return Tracer(file, carrier_ghz)
