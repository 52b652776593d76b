"""Taking an AP's sums from an earlier simulation, in which it served the same UEs.

From one λ to the next, most APs keep their links. `by_pair` works on each AP by itself, so its sums
are the same to the bit whether they are taken or simulated.

The estimates and the draws are not compared: each `Channels` has its own list of earlier sums, and
gives it only to jobs on its whole network and its scoring draws. Any other input that the kernel
gains must be added to `Earlier`, and compared in `take_known`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.statistics.accelerators.local_sums import LocalCombining, Sums


class Earlier(NamedTuple):
    """What a `LocalCombining` had, with its sums. Those have no axis of batches."""

    serves: Bools
    power_mw: Floats
    regulariser: Complexes
    sums: Sums


def take_known(combining: LocalCombining, sums: Sums, earlier: Iterable[Earlier]) -> Bools:
    """Fill in the rows of the APs that are known, and return those APs."""
    serves = combining.serves
    is_known = np.zeros(len(serves), bool)
    link_ap = np.nonzero(serves)[0]
    for then in earlier:
        if not np.array_equal(then.power_mw, combining.power_mw):
            continue
        same = (then.serves == serves).all(axis=1) & ~is_known
        same &= (then.regulariser == combining.regulariser).all(axis=(1, 2))
        if same.any():
            rows, its_rows = same[link_ap], same[np.nonzero(then.serves)[0]]
            for ours, theirs in zip(sums, then.sums, strict=True):
                ours[..., rows, :] = theirs[its_rows]
            is_known |= same
    return is_known
