"""Path loss with shadowing."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cfpipe.config.schema import Propagation
from cfpipe.core.arrays import Floats
from cfpipe.core.randomness import Stream
from cfpipe.core.registry import Block, Function, Kind, registering
from cfpipe.network.links import Geometry
from cfpipe.network.shadowing import correlated, unit_shadowing, white_field

_LIGHT_M_PER_S = 299_792_458


@dataclass(frozen=True, kw_only=True)
class Links(Geometry):
    """What a path loss gets.

    Attributes
    ----------
    distance_m, plane_distance_m : (ap, ue) float
        In three dimensions and in the plane, with wrap-around.
    ap_position_m, ue_position_m : (ap, 2) and (ue, 2) float
        In metres, or NaN where a file gave none.
    setup : int
    rng : numpy.random.Generator
        Seeded for this network. Draw from it alone.
    config : Model
        Every key. Those that the function reads are noted, and a change to one runs it again.

    Examples
    --------
    >>> @path_loss("Shadowed")
    ... def shadowed(links: Links):
    ...     return -30 - 37 * np.log10(links.distance_m) + 8 * links.shadowing(20)
    """

    setup: int
    rng: np.random.Generator = field(repr=False)

    def shadowing(self, decorrelation_m: float) -> Floats:
        """Standard normals, (ap, ue), whose correlation halves every so many metres between UEs."""
        apart_m, aps = self.apart_m(self.ue_position_m), len(self.ap_position_m)
        return unit_shadowing(aps, apart_m, decorrelation_m, self.config.seed, self.setup)


class WithLineOfSight(NamedTuple):
    """Gains, and each link's Rician factor, which is zero without a line of sight."""

    gain_db: Floats
    rician_factor: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class PathLoss(Block):
    """With `line_of_sight`, the function returns a `WithLineOfSight`.

    It holds for carriers within `valid_ghz`, and for links of up to `valid_m`.
    """

    line_of_sight: bool = False
    valid_ghz: tuple[float, float] = (0, math.inf)
    valid_m: float = math.inf

    def warnings(self, carrier_ghz: float, longest_m: float) -> Iterator[str]:
        low, high = self.valid_ghz
        if not low <= carrier_ghz <= high:
            yield (
                f"propagation.model: {self.name} holds from {low:g} to {high:g} GHz, and not at "
                f"{carrier_ghz:g} GHz; change propagation.carrier_ghz, or the model"
            )
        if longest_m > self.valid_m:
            yield (
                f"propagation.model: {self.name} holds up to {self.valid_m:g} m, but links here "
                f"may be {longest_m:.0f} m long; lower network.side_m, or change the model"
            )


def path_loss(
    name: str, *, uses: Iterable[str] = (), **traits: Any
) -> Callable[[Function], Function]:
    """Register a function of `Links`, which returns the gains in dB as (ap, ue).

    They include the shadowing. cfpipe then divides out the noise.

    Parameters
    ----------
    name : str
        By which `propagation.model` chooses it.
    uses : list of str, optional
        Config keys that count for its results, even in a run that does not read them.

    Examples
    --------
    >>> @path_loss("Plain")
    ... def plain(links, exponent=3.5):
    ...     return -30 - 10 * exponent * np.log10(links.distance_m)
    """
    return registering(Kind.PATH_LOSS, name, uses, PathLoss, **traits)


def _log_distance_db(distance_m: Floats, shadowing: Floats, keys: Propagation) -> Floats:
    path_gain = keys.gain_at_1m_db - 10 * keys.path_loss_exponent * np.log10(distance_m)
    return path_gain + _given(keys.shadowing_db, 4) * shadowing


def gain_over_noise_db(distance_m: Floats, shadowing: Floats, keys: Propagation) -> Floats:
    """The paper's β in dB over the noise, from 3-D distances and unit-variance shadowing."""
    return _log_distance_db(distance_m, shadowing, keys) - keys.noise_dbm


def _given(value: float | None, usual: float) -> float:
    return usual if value is None else value


@path_loss("log-distance")
def log_distance(links: Links) -> Floats:
    """One slope, with shadowing that is correlated between UEs: the paper's model."""
    keys = links.config.propagation
    shadowing = links.shadowing(_given(keys.decorrelation_m, 9))
    return _log_distance_db(links.distance_m, shadowing, keys)


def _setting(ap_height_m: float, ue_height_m: float, carrier_ghz: float) -> dict[str, Any]:
    """A model's own heights and carrier. Its shadowing holds too, unless the config sets that."""
    return {
        "network.height_m": ap_height_m - ue_height_m,
        "network.ue_height_m": ue_height_m,
        "propagation.carrier_ghz": carrier_ghz,
        "propagation.shadowing_db": None,
        "propagation.decorrelation_m": None,
    }


@path_loss("three-slope", defaults=_setting(15, 1.65, 1.9), valid_ghz=(1.5, 2), valid_m=20e3)
def three_slope(links: Links) -> Floats:
    """Hata-COST231 beyond 50 m, and flatter within: Ngo et al. (2017)."""
    keys, plane_m = links.config.propagation, links.plane_distance_m
    (ap_m, ue_m), log_f = links.heights_m, math.log10(1e3 * keys.carrier_ghz)
    at_1km = 46.3 + 33.9 * log_f - 13.82 * np.log10(np.maximum(ap_m, 1))
    at_1km = at_1km - (1.1 * log_f - 0.7) * ue_m + 1.56 * log_f - 0.8
    far, near = (np.log10(np.maximum(plane_m, knee_m) / 1e3) for knee_m in (50, 10))
    shadowing_db = _given(keys.shadowing_db, 8) * _ngo_shadowing(links)
    return -at_1km - 15 * far - 20 * near + np.where(plane_m > 50, shadowing_db, 0)


def _ngo_shadowing(links: Links) -> Floats:
    """Of unit variance: a part for each AP plus one for each UE, or else each link's own."""
    decorrelation_m = _given(links.config.propagation.decorrelation_m, 100)
    if decorrelation_m == 0:  # their uncorrelated case
        return links.shadowing(0)
    sides = zip((links.ap_position_m, links.ue_position_m), links.rng.spawn(2), strict=True)
    at_aps, at_ues = (
        correlated(rng.standard_normal(len(places)), links.apart_m(places), decorrelation_m)
        for places, rng in sides
    )
    return (at_aps[:, None] + at_ues) / math.sqrt(2)


class _Case(NamedTuple):
    """A link's loss, and its shadowing, whose correlation is exp(−x / correlation_m)."""

    loss_db: Floats
    shadowing_db: float
    correlation_m: float


def _tr_38_901(
    links: Links, probability: Floats, clear: _Case, blocked: _Case, rician_db: float
) -> WithLineOfSight:
    from scipy.special import ndtr

    keys, seed = links.config.propagation, links.config.seed
    aps, ues = probability.shape
    sight = ndtr(white_field(aps, ues, seed, links.setup, Stream.SIGHT)) <= probability
    blocked = blocked._replace(loss_db=np.maximum(clear.loss_db, blocked.loss_db))
    gains = [
        _given(keys.shadowing_db, case.shadowing_db)
        * links.shadowing(_given(keys.decorrelation_m, math.log(2) * case.correlation_m))
        - case.loss_db
        for case in (clear, blocked)
    ]
    return WithLineOfSight(np.where(sight, *gains), sight * 10 ** (rician_db / 10))


@path_loss(
    "3gpp-umi",
    defaults=_setting(10, 1.5, 3.5),
    line_of_sight=True,
    valid_ghz=(0.5, 100),
    valid_m=5e3,
)
def urban_micro(links: Links) -> WithLineOfSight:
    """3GPP TR 38.901, urban micro in a street canyon."""
    carrier_ghz, (ap_m, ue_m) = links.config.propagation.carrier_ghz, links.heights_m
    log_f, log_d, r = math.log10(carrier_ghz), np.log10(links.distance_m), links.plane_distance_m
    # The model counts heights from 1 m. A lower antenna would put the breakpoint below zero.
    effective = np.maximum(ap_m - 1, 0.01) * np.maximum(ue_m - 1, 0.01)
    knee_m = 4 * effective * carrier_ghz * 1e9 / _LIGHT_M_PER_S
    beyond = 40 * log_d - 9.5 * np.log10(knee_m**2 + links.rise_m**2)
    clear = 32.4 + 20 * log_f + np.where(r <= knee_m, 21 * log_d, beyond)
    blocked = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (ue_m - 1.5)
    close = 18 / np.maximum(r, 18)
    probability = close + (1 - close) * np.exp(-r / 36)
    return _tr_38_901(links, probability, _Case(clear, 4, 10), _Case(blocked, 7.82, 13), 9)


@path_loss(
    "3gpp-indoor",
    defaults=_setting(3, 1, 3.5),
    line_of_sight=True,
    valid_ghz=(0.5, 100),
    valid_m=150,
)
def indoor_office(links: Links) -> WithLineOfSight:
    """3GPP TR 38.901, indoor hotspot in a mixed office."""
    log_f, log_d = math.log10(links.config.propagation.carrier_ghz), np.log10(links.distance_m)
    r = np.maximum(links.plane_distance_m, 1.2)
    probability = np.where(r < 6.5, np.exp((1.2 - r) / 4.7), 0.32 * np.exp((6.5 - r) / 32.6))
    clear, blocked = 32.4 + 17.3 * log_d + 20 * log_f, 17.3 + 38.3 * log_d + 24.9 * log_f
    return _tr_38_901(links, probability, _Case(clear, 3, 10), _Case(blocked, 8.03, 6), 7)
