"""The blocks that a study can use: the built-in ones, and those in users' own files."""

import linecache
import sys
import types
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import cfpipe.metrics  # noqa: F401  (registers its blocks)
from cfpipe.config.fields import known_spelling, typed_like
from cfpipe.config.keys import MODEL_KEYS, resolve_model
from cfpipe.config.schema import Model
from cfpipe.core import activity
from cfpipe.core.digests import digest
from cfpipe.core.errors import InputError, SchemeError, suggest
from cfpipe.core.registry import BUILT_IN, Block, Kind, Registry, collecting, own_traceback
from cfpipe.inputs.code import SchemeFile, mentions, reads_grid, reads_whole_config
from cfpipe.schemes import paper
from cfpipe.schemes.definition import Scheme

PAPER_SCHEMES = tuple(
    name for name, block in BUILT_IN.schemes.items() if block.function.__module__ == paper.__name__
)
#: Users' blocks: files, or in one process the registered functions themselves.
Extras = tuple[SchemeFile | Block, ...]

#: The schemes that every release has had.
_RESERVED = (
    *PAPER_SCHEMES,
    "C-MMSE",
    "P-MMSE",
    "small-cell",
    "no-LSFD",
    "R-LSFD",
    "R-LSFP",
    "G-LSFD",
    "G-LSFP",
)
#: Other blocks that the last release lacked, so that users' files may have their names.
_YIELDING = ("all", "dcc-threshold", "independent", "per-cell", "equal")
_USABLE = (*MODEL_KEYS, *dict.fromkeys(key.partition(".")[0] for key in MODEL_KEYS), "parameters")
_SINGLE = [kind for kind in Kind if kind not in (Kind.COMBINER, Kind.SCHEME, Kind.METRIC)]
_DEFAULTS = Model().flat()


@contextmanager
def _beside(file: SchemeFile) -> Iterator[None]:
    """Let a file import the modules beside it, as they are now and not as they were cached."""
    folder = str(Path(file.path).parent)
    for name, _ in file.modules:
        sys.modules.pop(name, None)
    sys.path.insert(0, folder)
    before = sys.dont_write_bytecode
    if file.modules:  # bytecode counts as fresh after an edit of the same length in the same second
        sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
        sys.path.remove(folder)
        if folder not in sys.path:  # for imports inside its functions
            sys.path.append(folder)


def _own(block: Block, source: str | None, data: str = "") -> Block:
    """A user's block, with the code that it can reach. Without that, it may read any key."""
    marked = replace(block, source_digest=digest(source, data))
    if not isinstance(marked, Scheme):
        named = [key for key in MODEL_KEYS if source is None or mentions(source, key)]
        return replace(marked, uses=(*block.uses, *named))
    marked = replace(marked, on_grid=source is None or reads_grid(source), reads_links=True)
    if source is None or reads_whole_config(source):
        # These two change as a study grows, which must not cost the scheme all its results.
        unnamed = {key for key in ("setups", "schemes") if source and key not in source}
        keys = [key for key in (*MODEL_KEYS, "parameters") if key not in unnamed]
        return replace(marked, uses=(*block.uses, *keys))
    return marked


def _load(file: SchemeFile) -> tuple[list[Block], set[str]]:
    """Its blocks, and the files that it read as it loaded."""
    module = types.ModuleType(f"cfpipe_schemes_{file.digest[:12]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    linecache.cache[file.path] = (len(file.text), None, file.text.splitlines(True), file.path)
    with collecting() as found, _beside(file), activity.files_opened() as opened:
        try:
            with activity.running(f"the loading of {file.path}"):
                exec(compile(file.text, file.path, "exec"), module.__dict__)
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None
        except (Exception, SystemExit) as error:
            raise SchemeError(f"{file.path} failed to load:\n{own_traceback(error)}") from None
    if not list(found):
        raise InputError(
            f"{file.path}: registers no scheme or other block; mark a function with @cfpipe.scheme"
        )
    file = SchemeFile.found(file.path, file.text, file.data)  # it may have added to Python's path
    lines = {block: _first_line(block, file) for block in found}
    blocks = []
    for block, own in lines.items():
        others = Counter(line for line in lines.values() if own and line != own)
        blocks.append(_own(block, file.source_without(others), file.data))
    return blocks, opened


def _first_line(block: Block, file: SchemeFile) -> int:
    """That of its function, or zero if that is made by other code or lies in another file."""
    code = getattr(block.function, "__code__", None)
    if code is None or code.co_filename != file.path or block.function.__closure__:
        return 0
    return code.co_firstlineno


@lru_cache(maxsize=16)
def catalogue(extras: Extras = ()) -> Registry:
    """Every block. A scheme may need only those registered before it."""
    blocks = Registry(BUILT_IN)
    for extra in extras:
        if isinstance(extra, Block):
            origin, found = extra.function.__name__, [_own(extra, None)]
        else:
            origin, (found, opened) = extra.path, _load(extra)
            blocks.opened |= opened
        try:
            for block in found:
                _admit(block, blocks)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
    return blocks


def _admit(block: Block, blocks: Registry) -> None:
    for key in block.uses:
        if key not in _USABLE and not key.startswith("parameters."):
            raise InputError(f"{block.name}: uses={key!r} is unknown; {suggest(key, _USABLE)}")
    for name in getattr(block, "needs", ()):
        if name not in blocks.schemes:
            fix = suggest(name, blocks.schemes)
            raise InputError(f"{block.name} needs the unknown scheme {name}; {fix}")
    # Users' files may have had the name of a scheme before it was built in. It stays theirs.
    taken = blocks.schemes.get(known_spelling(block.name, blocks.schemes))
    if (
        block.kind is Kind.SCHEME
        and taken
        and not taken.source_digest
        and taken.name not in _RESERVED
    ):
        for each in [
            x
            for x in blocks.schemes.values()
            if not x.source_digest and taken.name in (x.name, *x.needs)
        ]:
            del blocks.schemes[each.name]
    taken = blocks.kinds[block.kind].get(block.name.casefold())
    if taken and not taken.source_digest and taken.name in _YIELDING:
        del blocks.kinds[block.kind][taken.name]
    blocks.add(block)


def select(
    names: Iterable[str], blocks: Registry, key: str, kind: Kind = Kind.SCHEME
) -> tuple[str, ...]:
    """The names as they are registered."""
    chosen = tuple(blocks.find(kind, name, key).name for name in names)
    for name in chosen:
        if chosen.count(name) > 1:
            raise InputError(f"{key}: {name} is listed twice; remove one")
    return chosen


def with_needs(names: Iterable[str], blocks: Registry) -> list[Scheme]:
    """These schemes and all that they need, each after its needs."""
    ordered: dict[str, Scheme] = {}
    for name in names:
        ordered |= {needed.name: needed for needed in with_needs(blocks[name].needs, blocks)}
        ordered[name] = blocks[name]
    return list(ordered.values())


def resolve_blocks(flat: Mapping[str, Any], blocks: Registry) -> Model:
    """A model from dotted keys, with its blocks' names, defaults and parameters settled."""
    values = dict(flat)
    for kind in _SINGLE:
        block = blocks.find(kind, values.get(kind.value, _DEFAULTS[kind.value]))
        values = dict(block.defaults) | values | {kind.value: block.name}
    defaults = {name: default for block in blocks for name, default in block.parameters.items()}
    for key in [key for key in values if key.startswith("parameters.")]:
        name = key.partition(".")[2]
        if name not in defaults:
            raise InputError(f"{key}: no block has this argument; {suggest(name, defaults)}")
        try:
            values[key] = typed_like(defaults[name], values[key])
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
    model = resolve_model(values)
    combiners = select(model.combiners, blocks, "combiners", Kind.COMBINER)
    prefixes = [blocks.find(Kind.COMBINER, name).prefix for name in combiners]
    if len(set(prefixes)) < len(prefixes):
        raise InputError("combiners: two names differ only in their marks; rename one")
    return model.model_copy(update={"combiners": combiners})
