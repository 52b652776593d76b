"""A scheme is one function and one registration."""

import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from cfpipe.core import registry
from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.core.errors import InputError, suggest
from cfpipe.core.registry import GRID_AXES, Block, Function, Kind, names, registering
from cfpipe.solvers.problem import Solution
from cfpipe.statistics import channels
from cfpipe.statistics.centralized import Precoded
from cfpipe.statistics.channels import ASSOCIATIONS, Association

Link = Literal["uplink", "downlink"]
LINKS: tuple[Link, ...] = ("uplink", "downlink")
BUILT_IN: dict[str, "Scheme"] = registry.BUILT_IN.schemes

_DEFAULT_USES = ("frame", "uplink", "downlink", "sparsity")
# A name becomes a variable in weights.zarr, beside these.
_TAKEN = r"(?i)setup|ap|ue|other_ue|lam|gamma|combiner"
_TAKEN += r"|.*_(gap|serves|interference|shares|power_mw|target_se)"


@dataclass(frozen=True)
class Decoded:
    """What an uplink scheme without large-scale weights returns.

    Parameters
    ----------
    sinr : (ue,) float
        Each UE's effective SINR, linear.
    serves : (ap, ue) bool
        The links that it used.

    Examples
    --------
    >>> @scheme("Alone", returns="decoded")
    ... def alone(stats):
    ...     gain = stats.network.gain
    ...     return Decoded(100 * gain.max(axis=0), gain == gain.max(axis=0))
    """

    sinr: Floats
    serves: Bools


@dataclass(frozen=True)
class Planned:
    """What a scheme that chooses its own powers for targets returns. It is scored as deployed.

    `power_mw` has the powers that the combiners are built for, which the uplink also sends. The
    uplink takes only the links from `weights`, and the downlink takes them as amplitudes in √mW.
    """

    weights: Complexes
    power_mw: Floats
    target_se: Floats


#: What a scheme may return, and the arrays that it is stored as.
FIELDS = {
    "weights": ("weights",),
    "solution": ("weights", "gap"),
    "decoded": ("sinr", "serves"),
    "precoded": ("signal", "interference", "shares"),
    "planned": ("weights", "power_mw", "target_se"),
}
RESULT_TYPES = {Solution: "solution", Decoded: "decoded", Precoded: "precoded", Planned: "planned"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme(Block):
    """`scheme` describes the first fields. These are for the rarer cases:

    closed_form      it is cheap enough to compute again, so its weights are not stored
    fixed_power      in the downlink, its weights are √ρ_kl in √mW, and not only a direction
    keeps_power      those powers are its very result, so no power rule replaces them
    has_power_model  false if it is centralized, which the built-in power models do not describe
    one_cell         each UE is decoded at a single AP, which needs no fronthaul
    own_combiner     it ignores `combiners`, so it is computed once and repeats along them
    deployed         it is always evaluated as deployed, so it needs no stored moments
    on_grid          its result at one λ or γ depends on the others; found from the code for users
    reads_costs      it asks the power model what links and APs cost
    reads_links      it reads the heuristic association, whatever its own `association`
    """

    link: Link
    association: Association
    needs: tuple[str, ...]
    declared_sparse: bool | None = None
    declared_returns: str | None = None
    closed_form: bool = False
    fixed_power: bool = False
    keeps_power: bool = False
    has_power_model: bool = True
    one_cell: bool = False
    reads_costs: bool = False
    own_combiner: bool = False
    deployed: bool = False
    on_grid: bool = False
    reads_links: bool = False

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """Those of its grid."""
        return tuple(x for x in GRID_AXES if x in inspect.signature(self.function).parameters)

    @property
    def sparse(self) -> bool:
        return bool(self.axes) if self.declared_sparse is None else self.declared_sparse

    @cached_property
    def returns(self) -> str:
        annotation = inspect.signature(self.function).return_annotation
        inferred = next((name for kind, name in RESULT_TYPES.items() if kind is annotation), None)
        old = self.source_digest and inferred == "solution"  # its gap is stored only if it asks
        return self.declared_returns or (not old and inferred) or "weights"

    @property
    def processing(self) -> Literal["local", "centralized", "cell"]:
        if self.one_cell:
            return "cell"
        return "local" if self.has_power_model else "centralized"

    @property
    def has_weights(self) -> bool:
        return "weights" in FIELDS[self.returns]

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """What its function may read."""
        virtual = ("downlink.virtual_power_mw",) if self.link == "downlink" else ()
        own = (*self.uses, *(f"parameters.{name}" for name in self.parameters))
        return (*channels.USES, *virtual, *own, *(f"sparsity.{axis}" for axis in self.axes))


def scheme(
    name: str,
    link: Link = "uplink",
    *,
    association: Association = "all",
    sparse: bool | None = None,
    needs: Iterable[str] = (),
    uses: Iterable[str] = _DEFAULT_USES,
    returns: str | None = None,
    **traits: Any,
) -> Callable[[Function], Function]:
    """Register a function of one network's `Statistics`, which returns weights as (ap, ue).

    A zero is no link. With further arguments named `lam` or `gamma`, the function is called at
    each point of that grid.

    Parameters
    ----------
    name : str
        By which `schemes` chooses it.
    link : {"uplink", "downlink"}, optional
        In the downlink the weights are a direction, and the power rule sets the powers.
    association : {"all", "dcc"}, optional
        The moments and powers that it is evaluated with.
    sparse : bool, optional
        Whether the budget and `sparsity.deployed` apply. By default they do if it has a grid.
    needs : list of str, optional
        The schemes whose weights it reads through `stats.weights`.
    uses : list of str, optional
        The config keys that it reads, beyond those that decide the statistics.
    returns : str, optional
        "weights", "solution" for a `Solution` whose gap is stored too, or "decoded".
    fixed_power : bool, optional
        Its downlink weights are amplitudes in √mW.
    closed_form : bool, optional
        It is cheap to compute again, so its weights are not stored.
    own_combiner : bool, optional
        It ignores `combiners`.
    has_power_model : bool, optional
        False if it is centralized, which the built-in power models do not describe.

    Examples
    --------
    >>> import cfpipe
    >>> @scheme("Threshold")
    ... def threshold(stats, lam):
    ...     gain = stats.network.gain
    ...     return cfpipe.optimal_weights(stats.uplink(), gain >= lam * gain.max(axis=0))
    """
    if isinstance(name, str) and re.fullmatch(_TAKEN, name):
        raise InputError(f"{name!r} cannot name a scheme; weights.zarr has that name already")
    choices: list[tuple[str, str, Iterable[str]]] = [
        ("link", link, LINKS),
        ("association", association, ASSOCIATIONS),
        ("returns", returns or "weights", FIELDS),
    ]
    for argument, value, known in choices:
        if value not in known:
            raise InputError(f"{name}: {argument}={value!r} is unknown; {suggest(value, known)}")
    return registering(
        Kind.SCHEME, name, uses, Scheme, link=link, association=association, needs=names(needs),
        declared_sparse=sparse, declared_returns=returns, **traits,
    )  # fmt: skip
