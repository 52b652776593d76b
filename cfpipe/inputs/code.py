"""Users' Python files, their data, and the code that a block depends on."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

from cfpipe.core.activity import is_installed
from cfpipe.core.digests import digest, without_remarks
from cfpipe.core.errors import InputError
from cfpipe.inputs.files import decode, read_bytes

_MAX_SIZE_MB = 1
#: With any of these, code can reach a function without naming it.
_REFLECTION = {"globals", "locals", "vars", "eval", "exec", "modules", "__globals__", "blocks"}


@dataclass(frozen=True)
class SchemeFile:
    """A user's file as it was when the run began. Workers get this text, not the path.

    `modules` has the name and the text of each local module that it imports, however indirectly.
    `data` is the digest of the study's `data_files`.
    """

    path: str
    text: str
    modules: tuple[tuple[str, str], ...] = ()
    data: str = ""

    @classmethod
    def read(cls, path: str, data: str = "") -> "SchemeFile":
        return cls.found(path, decode(read_bytes(Path(path), _MAX_SIZE_MB)), data)

    @classmethod
    def found(cls, path: str, text: str, data: str = "") -> "SchemeFile":
        modules = _local_modules(text, Path(path).parent)
        return cls(path, text, tuple(sorted(modules.items())), data)

    def source_without(self, others: Mapping[int, int]) -> str:
        """All the code of the file and its modules, less the other blocks that nothing names.

        `others` has the first line of each of those functions, and how many blocks it is.
        """
        statements = _parsed(self.text).body
        kept = [node for node in statements if not _only_registers(node, others)]
        for node in kept:  # it grows meanwhile
            words = _words(node)
            for other in statements:
                named = getattr(other, "name", None) in words or words & _REFLECTION
                if named and other not in kept:
                    kept.append(other)
        code = [ast.unparse(node) for node in statements if node in kept]
        return "\n".join([*code, *(ast.unparse(_parsed(text)) for _, text in self.modules)])

    @property
    def digest(self) -> str:
        return digest(self.text, self.modules, self.data)


def mentions(source: str, key: str) -> bool:
    """Whether code has each word of a dotted config key as an attribute, or in quotes."""
    return all(re.search(rf"""[."']{word}\b""", source) for word in ("config", *key.split(".")))


def reads_whole_config(source: str) -> bool:
    """Whether a scheme might get at `stats.channels.model`, which has every key."""
    return bool(re.search(r"""[."']model\b|getattr|attrgetter|__dict__|vars\(""", source))


def reads_grid(source: str) -> bool:
    """Whether code might look at the whole grid of λ or γ, and not only at its own point."""
    return bool(re.search(r"""[."'](lam|gamma)\b|model_dump|\.flat\(|__dict__|vars\(""", source))


@cache
def _parsed(text: str) -> ast.Module:
    try:
        return without_remarks(text)
    except (SyntaxError, ValueError):  # running the file will say where
        return ast.Module([], [])


def _only_registers(node: ast.stmt, blocks: Mapping[int, int]) -> bool:
    """Whether it defines one of these blocks, and can have no effect on the rest of the file."""
    if not isinstance(node, ast.FunctionDef) or not node.decorator_list:
        return False
    if blocks.get(node.decorator_list[0].lineno) != len(node.decorator_list):
        return False
    at_once: list[ast.AST] = [node.args]
    for decorator in node.decorator_list:
        if not isinstance(decorator, ast.Call):
            return False
        at_once += [*decorator.args, *decorator.keywords]
    effects = (ast.Call, ast.NamedExpr)
    if any(isinstance(each, effects) for part in at_once for each in ast.walk(part)):
        return False
    return not any(isinstance(each, ast.Global) for each in ast.walk(node))


def _words(node: ast.AST) -> set[str]:
    """Its names, attributes and strings."""
    values = (getattr(x, field, None) for x in ast.walk(node) for field in ("id", "attr", "value"))
    return {value for value in values if isinstance(value, str)}


def digest_data(paths: Iterable[str]) -> str:
    """Of the content of these files, and of all the files in these folders."""
    found = []
    for path in map(Path, paths):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            try:
                if not file.is_dir():
                    with file.open("rb") as stream:
                        content = hashlib.file_digest(stream, "sha256").hexdigest()
                    found.append((file.relative_to(path.parent).as_posix(), content))
            except OSError as error:
                raise InputError(f"data_files: {file}: {error.strerror}; check the path") from None
    return digest(found)


def _imports(text: str, module: str) -> Iterator[str]:
    """Each name that may be a module that this text imports, with its parents."""
    for node in ast.walk(_parsed(text)):
        names: list[str] = []
        if isinstance(node, ast.Import):
            names = [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            parts = module.split(".")  # a relative import starts from a package, or from its parent
            starts = (
                [parts[: len(parts) - node.level + own] for own in (0, 1)] if node.level else [[]]
            )
            names = [
                ".".join(filter(None, [*start, node.module, each.name]))
                for start in starts
                for each in node.names
            ]
        elif isinstance(node, ast.Call) and "import_" in ast.unparse(node.func):
            names = [str(each.value) for each in node.args if isinstance(each, ast.Constant)]
        for name in names:
            parts = name.split(".")
            yield from (".".join(parts[: i + 1]) for i in range(len(parts)))


def _local_modules(text: str, folder: Path) -> dict[str, str]:
    """Those found beside the file or on Python's path, other than the installed ones."""
    places: dict[str, list[str] | None] = {"": [str(folder), *sys.path]}
    found: dict[str, str] = {}
    queue = list(_imports(text, ""))
    PathFinder.invalidate_caches()
    for name in queue:
        parent, _, own = name.rpartition(".")
        if name in places or not places.get(parent) or name in sys.stdlib_module_names:
            continue
        spec, places[name] = PathFinder.find_spec(own, places[parent]), None
        origin = Path(spec.origin or "") if spec else Path()
        if spec is None or is_installed(origin):
            continue
        places[name] = list(spec.submodule_search_locations or ())
        if origin.suffix == ".py":
            found[name] = decode(origin.read_bytes())
            queue += _imports(found[name], name)
    return found
