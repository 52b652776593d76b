"""The order of an array's axes, from the sizes that are known."""

from collections.abc import Mapping, Sequence

import numpy as np

from cfpipe.core.arrays import Array

Order = tuple[str, ...]
#: MATLAB's order, then NumPy's, then the rest.
ORDERS: tuple[Order, ...] = (
    ("ap", "ue", "setup"),
    ("setup", "ap", "ue"),
    ("ue", "ap", "setup"),
    ("setup", "ue", "ap"),
    ("ap", "setup", "ue"),
    ("ue", "setup", "ap"),
)


def size_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "a scalar"


def _sizes(shape: Sequence[int], order: Order) -> dict[str, int]:
    """MATLAB drops trailing axes of length one, and a single network has no axis for setups."""
    if len(shape) < 3:
        order = (*(axis for axis in order if axis != "setup"), "setup")
    return dict(zip(order, (*shape, 1, 1, 1), strict=False))


def fitting(
    shape: Sequence[int], known: Mapping[str, int], first: Order = ORDERS[0]
) -> list[Order]:
    """The orders under which `shape` has the known sizes, the likeliest first."""
    orders = dict.fromkeys((first, *ORDERS))
    return [order for order in orders if _sizes(shape, order).items() >= known.items()]


def arranged(values: Array, order: Order, inner: int = 0) -> Array:
    """As (setup, ap, ue, ...). The last `inner` axes are an element's own, and stay."""
    split = values.ndim - inner
    sizes = _sizes(values.shape[:split], order)
    values = values.reshape(*sizes.values(), *values.shape[split:])
    return np.moveaxis(
        values, [list(sizes).index(axis) for axis in ("setup", "ap", "ue")], range(3)
    )
