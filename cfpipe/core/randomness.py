"""Independent random streams, named by what they are for and never by who computes them."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    AP_POSITIONS = 0
    UE_POSITIONS = 1
    SHADOWING = 2
    CHANNELS = 3
    JOINT_CHANNELS = 4
    PATH_LOSS = 5
    PILOTS = 6
    ASSOCIATION = 7
    PHASES = 8
    SEARCH = 9
    SITE = 10
    SIGHT = 11
    CELLS = 12
    CHECK = 13
    TOPOLOGY = 14
    ERRORS = 15


def generator(seed: int, setup: int, stream: Stream, part: int = 0) -> np.random.Generator:
    """The generator of one stream of one network."""
    sequence = np.random.SeedSequence(seed, spawn_key=(setup, int(stream), part))
    return np.random.Generator(np.random.PCG64(sequence))
