"""Short names for values, arrays and source code, by their content."""

import ast
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cfpipe.core.arrays import Array

_PACKAGE = Path(__file__).parents[1]
_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?:\\.|[^\\])*?"{3}|'{3}(?:\\.|[^\\])*?'{3}"""
    r"""|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|#[^\n]*)""",
    re.DOTALL,
)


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


def without_remarks(text: str) -> ast.Module:
    """Python code without its comments, layout and docstrings. Those stay if it may read them."""
    tree = ast.parse(text)
    scopes = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
    queue: list[Any] = [] if re.search(r"__doc__|getdoc", text) else [tree]
    for node in queue:
        if isinstance(node, scopes) and ast.get_docstring(node, clean=False) is not None:
            node.body = node.body[1:]
        queue += getattr(node, "body", ())
    return tree


def _own_code(text: str) -> str:
    """`without_remarks` for the package's own files, as text, in a tenth of the time."""
    pieces = _STRING_OR_COMMENT.split(f"\n{text}\n")
    kept, depth = [pieces[0]], 0
    for before, token, after in zip(pieces[::2], pieces[1::2], pieces[2::2], strict=False):
        depth += sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))
        alone = depth == 0 and before.rstrip(" ").endswith("\n") and after.startswith("\n")
        if alone or token.startswith("#"):
            kept[-1] += after
        else:
            kept += token, after
    kept[::2] = [re.sub(r"\s*\n", "\n", code) for code in kept[::2]]
    return "".join(kept)


@cache
def _digest_file(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    return digest(_own_code(text) if path.suffix == ".py" else text)


def _files(patterns: Iterable[str]) -> list[Path]:
    return sorted({file for pattern in patterns for file in _PACKAGE.glob(pattern)})


def _libraries() -> dict[str, str]:
    """The minor versions of those that draw and compute the numbers."""
    versions = {"NumPy": np.__version__, "SciPy": scipy.__version__}
    return {name: ".".join(version.split(".")[:2]) for name, version in versions.items()}


@cache
def digest_code(*patterns: str) -> str:
    """Of the code in the package's files that match, and of the libraries' versions.

    No release can then change a stage's numbers and forget to invalidate its results.
    """
    return digest([_digest_file(file) for file in _files(patterns)], _libraries())


@cache
def digest_text(*patterns: str) -> str:
    """Of those files as they are written, which takes a hundredth of the time."""
    return digest([file.read_text(encoding="utf-8") for file in _files(patterns)])


def installation() -> dict[str, str]:
    """What a worker must share with the process that sends it tasks."""
    return {"cfpipe": digest_text("*/*.py"), **_libraries()}
