"""Short names for values, arrays and source code, by their content."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array

_PACKAGE = Path(__file__).parents[1]


def digest(*values: Any) -> str:
    """Of values that JSON can hold."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


def digest_arrays(arrays: Mapping[str, Array]) -> str:
    return digest(
        {
            name: (values.shape, hashlib.sha256(np.ascontiguousarray(values).data).hexdigest())
            for name, values in arrays.items()
        }
    )


@cache
def digest_code(*patterns: str) -> str:
    """Of the package's files that match, and of the version of NumPy, which draws the numbers.

    No release can then change a stage's numbers and forget to invalidate its results.
    """
    files = sorted(file for pattern in patterns for file in _PACKAGE.glob(pattern))
    sources = [file.read_text(encoding="utf-8") for file in files]
    return digest(sources, np.__version__.split(".")[:2])
