"""A scheme is one function and one registration."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from cfpipe.config.keys import MODEL_KEYS
from cfpipe.core.arrays import Bools, Floats
from cfpipe.core.errors import InputError, suggest
from cfpipe.statistics.channels import ASSOCIATIONS, Association

Link = Literal["uplink", "downlink"]
Returns = Literal["weights", "solution", "decoded"]
Function = TypeVar("Function", bound=Callable[..., Any])

LINKS: tuple[Link, ...] = ("uplink", "downlink")
GRID_AXES = ("lam", "gamma")
_USABLE = (*MODEL_KEYS, *dict.fromkeys(key.partition(".")[0] for key in MODEL_KEYS))
_DEFAULT_USES = ("frame", "uplink", "downlink", "sparsity")
# A name becomes a variable in weights.zarr, beside these.
_TAKEN = r"(?i)setup|ap|ue|lam|gamma|combiner|.*_(gap|serves)"


@dataclass(frozen=True)
class Decoded:
    """What a scheme without large-scale weights returns: each UE's SINR, and the links it used."""

    sinr: Floats
    serves: Bools


@dataclass(frozen=True)
class Scheme:
    """A registered function. `scheme` describes the fields; `axes` are those of its grid."""

    name: str
    function: Callable[..., Any]
    link: Link
    association: Association
    axes: tuple[str, ...]
    sparse: bool
    needs: tuple[str, ...]
    uses: tuple[str, ...]
    returns: Returns
    closed_form: bool
    fixed_power: bool
    has_power_model: bool
    own_combiner: bool
    source_digest: str = ""


BUILT_IN: dict[str, Scheme] = {}
_target: ContextVar[dict[str, Scheme] | None] = ContextVar("schemes", default=None)


@contextmanager
def collecting() -> Iterator[dict[str, Scheme]]:
    """Collect the schemes that are registered inside the block."""
    found: dict[str, Scheme] = {}
    token = _target.set(found)
    try:
        yield found
    finally:
        _target.reset(token)


def scheme(
    name: str,
    link: Link = "uplink",
    *,
    association: Association = "all",
    sparse: bool | None = None,
    needs: Iterable[str] = (),
    uses: Iterable[str] = _DEFAULT_USES,
    returns: Returns = "weights",
    closed_form: bool = False,
    fixed_power: bool = False,
    has_power_model: bool = True,
    own_combiner: bool = False,
) -> Callable[[Function], Function]:
    """Register `function(stats)`, which turns one network's `Statistics` into (ap, ue) weights.

    With further arguments named `lam` or `gamma`, it is called at each point of that grid.

    association      the moments and powers it is evaluated with: "all" or "dcc"
    sparse           whether the budget and `sparsity.deployed` apply; by default, if it has a grid
    needs            the schemes whose weights it reads through `stats.weights`
    uses             the config keys it reads, beyond those that decide the statistics
    returns          "weights", a `Solution` whose gap is stored too, or a `Decoded`
    closed_form      it is cheap enough to compute again, so its weights are not stored
    fixed_power      in the downlink, its weights are √ρ_kl in √mW, and not only a direction
    has_power_model  false if the paper's power model does not describe it: its EE is then NaN
    own_combiner     it ignores `combiners`, so it is computed once and repeats along them
    """
    needs, uses = ((x,) if isinstance(x, str) else tuple(x) for x in (needs, uses))
    if not isinstance(name, str):
        raise InputError('give the scheme a name, like @scheme("Mine", link="uplink")')
    if not re.fullmatch(r"[A-Za-z0-9]([\w .+-]{0,38}[\w+-])?", name) or re.fullmatch(_TAKEN, name):
        raise InputError(f"{name!r} cannot name a scheme; use letters, digits, spaces and . + -")
    choices: list[tuple[str, str, tuple[str, ...]]] = [
        ("link", link, LINKS),
        ("association", association, ASSOCIATIONS),
        ("returns", returns, ("weights", "solution", "decoded")),
        *(("uses", key, _USABLE) for key in uses),
    ]
    for argument, value, known in choices:
        if value not in known:
            raise InputError(f"{name}: {argument}={value!r} is unknown; {suggest(value, known)}")

    def register(function: Function) -> Function:
        axes = tuple(axis for axis in GRID_AXES if axis in inspect.signature(function).parameters)
        entry = Scheme(
            name, function, link, association, axes, bool(axes) if sparse is None else sparse,
            tuple(needs), tuple(uses), returns, closed_form, fixed_power, has_power_model,
            own_combiner,
        )  # fmt: skip
        function.__dict__["scheme"] = entry  # for `simulate`, which takes a notebook's functions
        built_in = function.__module__.startswith("cfpipe.schemes.")
        found = BUILT_IN if built_in else _target.get()
        if found is not None and found.setdefault(name, entry) is not entry:
            raise InputError(f"the scheme {name} is registered twice; rename one")
        return function

    return register
