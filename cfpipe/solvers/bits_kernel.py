"""The kernel of the search for fronthaul bits. `search_kernel.py` explains u.

A link of b bits adds w conj(u) uᵀ to its UE's matrix, with w = 1 / (1 + (1 + ‖u‖²) / (2^b − 1)).
With the other APs fixed, what each of an AP's links is worth then depends on its own bits alone.
That worth is not concave in the bits, so the best split is a knapsack, and not a water-filling.
"""

from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.network.swaps import invert
from cfpipe.solvers.utility import utility

_step = inner(_nrt=False)


class BitsProblem(NamedTuple):
    """An AP's limit is cut into equal steps. An index j is a place among its `tracked` UEs."""

    tracked: Ints
    ues: int
    error: Floats  # 1 / (2^b − 1) for a link of so many steps, from one; the first entry is unused
    data_share: float
    exponent: float


class Scratch(NamedTuple):
    """For the AP in hand."""

    inverse: Complexes  # [j]: of j's matrix without this AP
    worth: Floats  # [steps]: of the link in hand
    best: Floats  # [steps]: the most that the links so far are worth with so many steps
    taken: Ints  # [j, steps]: how many of those j gets


@_step
def _add_link(
    problem: BitsProblem, matrix: Complexes, u: Complexes, steps: int, sign: float
) -> None:
    if steps == 0:
        return
    energy = 0.0
    for s in range(len(u)):
        energy += u[s].real ** 2 + u[s].imag ** 2
    weight = sign / (1 + (1 + energy) * problem.error[steps])
    for s in range(len(u)):
        for t in range(len(u)):
            matrix[s, t] += weight * u[s].conjugate() * u[t]


@_step
def _tabulate(problem: BitsProblem, inverse: Complexes, u: Complexes, worth: Floats) -> None:
    """What a link adds to its UE's utility with each number of steps, by a rank-one update."""
    first, spread, energy = 0j, 0.0, 0.0
    for s in range(len(u)):
        row = 0j
        for t in range(len(u)):
            row += inverse[s, t] * u[t].conjugate()
        spread += (u[s] * row).real
        energy += u[s].real ** 2 + u[s].imag ** 2
        if s == 0:
            first = row
    captured, error = first.real**2 + first.imag**2, inverse[0, 0].real
    without = utility(error, problem.data_share, problem.exponent)
    worth[0] = 0
    for steps in range(1, len(worth)):
        left = error - captured / (1 + (1 + energy) * problem.error[steps] + spread)
        worth[steps] = utility(left, problem.data_share, problem.exponent) - without


@_step
def _split(
    problem: BitsProblem, u: Complexes, links: Bools, least: int, w: Scratch, steps: Ints
) -> float:
    """The best `steps` for these links, of which each gets `least` or more. Returns their worth."""
    total = len(w.best) - 1
    for used in range(total + 1):
        w.best[used] = 0
    for j in range(len(links)):
        if not links[j]:
            continue
        _tabulate(problem, w.inverse[j], u[j], w.worth)
        for used in range(total, -1, -1):  # downwards, so that `best` is still that without j
            most, taken = -np.inf, 0
            for own in range(least, used + 1):
                if w.best[used - own] + w.worth[own] > most:
                    most, taken = w.best[used - own] + w.worth[own], own
            w.best[used], w.taken[j, used] = most, taken
    used = total
    for j in range(len(links) - 1, -1, -1):
        steps[j] = w.taken[j, used] if links[j] else 0
        used -= steps[j]
    return w.best[total]


@cached_kernel("solvers/utility.py", "network/swaps.py")
def sweep(
    problem: BitsProblem, u: Complexes, steps: Ints, other_u: Complexes, other: Bools, least: int
) -> float:
    """Each AP in turn splits its limit anew, over its own links or over the `other` ones.

    `u` and `other_u` are (ap, j, s), and `steps` and `other` are (ap, j). Each link gets `least`
    steps or more. `u` and `steps` are changed in place. Returns the utility that was gained.
    """
    aps, width, sharers = u.shape
    w = Scratch(
        inverse=np.empty((width, sharers, sharers), np.complex128),
        worth=np.empty(len(problem.error)),
        best=np.empty(len(problem.error)),
        taken=np.empty((width, len(problem.error)), np.int64),
    )
    own, other_steps = np.empty(width, np.bool_), np.empty(width, np.int64)
    whole = np.zeros((problem.ues, sharers, sharers), np.complex128)
    degree = np.zeros(problem.ues, np.int64)
    for k in range(problem.ues):
        for s in range(sharers):
            whole[k, s, s] = 1
    for ap in range(aps):
        for j in range(width):
            _add_link(problem, whole[problem.tracked[ap, j]], u[ap, j], steps[ap, j], 1.0)
            degree[problem.tracked[ap, j]] += steps[ap, j] > 0

    gained = 0.0
    for ap in range(aps):
        for j in range(width):
            k, own[j] = problem.tracked[ap, j], steps[ap, j] > 0
            if not (own[j] or other[ap, j]):
                continue
            _add_link(problem, whole[k], u[ap, j], steps[ap, j], -1.0)
            degree[k] -= own[j]
            for s in range(sharers):
                for t in range(sharers):
                    if degree[k] == 0:  # exactly, since rounding would show in a logarithm
                        whole[k, s, t] = s == t
                    w.inverse[j, s, t] = whole[k, s, t]
            invert((), w.inverse[j])
            _tabulate(problem, w.inverse[j], u[ap, j], w.worth)
            gained -= w.worth[steps[ap, j]]
        worth = _split(problem, u[ap], own, least, w, steps[ap])
        other_worth = _split(problem, other_u[ap], other[ap], least, w, other_steps)
        gained += max(worth, other_worth)
        for j in range(width):
            if other_worth > worth:
                steps[ap, j] = other_steps[j]
                for s in range(sharers):
                    u[ap, j, s] = other_u[ap, j, s]
            k = problem.tracked[ap, j]
            _add_link(problem, whole[k], u[ap, j], steps[ap, j], 1.0)
            degree[k] += steps[ap, j] > 0
    return gained
