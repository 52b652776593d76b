"""Users' Python files, and the code, there and in local modules, that a function depends on."""

import ast
import re
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path

from cfpipe.core.digests import digest
from cfpipe.inputs.files import decode, read_bytes

_MAX_SIZE_MB = 1
_PACKAGE = Path(__file__).parents[1]
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@dataclass(frozen=True)
class SchemeFile:
    """A user's file as it was when the run began. Workers get this text, not the path.

    `modules` has the name and the text of each local module that it imports, however indirectly.
    """

    path: str
    text: str
    modules: tuple[tuple[str, str], ...] = ()

    @classmethod
    def read(cls, path: str) -> "SchemeFile":
        return cls.found(path, decode(read_bytes(Path(path), _MAX_SIZE_MB)))

    @classmethod
    def found(cls, path: str, text: str) -> "SchemeFile":
        return cls(path, text, tuple(sorted(_local_modules(text, Path(path).parent).items())))

    def source_of(self, first_line: int | None) -> str:
        """The code that the function which starts on this line can reach, without its layout.

        That is each top-level statement that binds a name it uses, or whose effect is unclear.
        """
        statements = _parsed(self.text).body
        wanted = [
            node
            for node in statements
            if first_line is None
            or not _bound(node)
            or _first_line(node) <= first_line <= (node.end_lineno or 0)
        ]
        for node in wanted:  # it grows meanwhile
            used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
            if used & {"globals", "eval", "exec"}:
                used |= {name for other in statements for name in _bound(other)}
            wanted += [
                other for other in statements if other not in wanted and _bound(other) & used
            ]
        code = "\n".join(ast.unparse(node) for node in statements if node in wanted)
        modules = dict(self.modules)
        reached = list(dict.fromkeys(name for name in _imports(code, "") if name in modules))
        for name in reached:
            inside = _imports(modules[name], name)
            reached += [x for x in dict.fromkeys(inside) if x in modules and x not in reached]
        return "\n".join([code, *(modules[name] for name in sorted(reached))])

    @property
    def digest(self) -> str:
        return digest(self.text, self.modules)


def mentions(source: str, key: str) -> bool:
    """Whether code has each word of a dotted config key as an attribute, or in quotes."""
    return all(re.search(rf"""[."']{word}\b""", source) for word in ("config", *key.split(".")))


def reads_grid(source: str) -> bool:
    """Whether code might look at the whole grid of λ or γ, and not only at its own point."""
    return bool(re.search(r"""[."'](lam|gamma)\b|model_dump|\.flat\(|__dict__|vars\(""", source))


@cache
def _parsed(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError):  # running the file will say where
        return ast.Module([], [])


def _first_line(node: ast.stmt) -> int:
    return min([node.lineno, *(each.lineno for each in getattr(node, "decorator_list", ()))])


def _bound(node: ast.stmt) -> set[str]:
    """The names that a statement binds, or none if it may have any other effect."""
    if isinstance(node, _DEFINITIONS):
        return {node.name}
    if isinstance(node, ast.Import | ast.ImportFrom):
        names = {(each.asname or each.name).partition(".")[0] for each in node.names}
        return set() if "*" in names else names
    targets = [node.target] if isinstance(node, ast.AnnAssign) else getattr(node, "targets", [])
    plain = {each.id for each in targets if isinstance(each, ast.Name)}
    return plain if len(plain) == len(targets) else set()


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
    installed = [_PACKAGE, *(Path(sysconfig.get_path(x)) for x in ("stdlib", "purelib", "platlib"))]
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
        if (
            spec is None
            or "site-packages" in origin.parts
            or any(map(origin.is_relative_to, installed))
        ):
            continue
        places[name] = list(spec.submodule_search_locations or ())
        if origin.suffix == ".py":
            found[name] = decode(origin.read_bytes())
            queue += _imports(found[name], name)
    return found
