"""The schemes that a study can use: the built-in ones, and those in users' own files."""

import hashlib
import linecache
import sys
import traceback
import types
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from cfpipe.config.fields import known_spelling
from cfpipe.core.errors import InputError, SchemeError, suggest
from cfpipe.inputs.files import decode, read_bytes
from cfpipe.schemes import paper
from cfpipe.schemes.registry import BUILT_IN, Scheme, collecting

PAPER_SCHEMES = tuple(s.name for s in BUILT_IN.values() if s.function.__module__ == paper.__name__)
_PACKAGE = str(Path(__file__).parents[1])


@dataclass(frozen=True)
class SchemeFile:
    """A user's file as it was when the run began. Workers get this text, not the path."""

    path: str
    text: str

    @classmethod
    def read(cls, path: str) -> "SchemeFile":
        return cls(path, decode(read_bytes(Path(path), limit_mb=1)))


def own_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is outside cfpipe."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    frames = frames or (None if isinstance(error, SyntaxError) else error.__traceback__)
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def _load(file: SchemeFile) -> list[Scheme]:
    digest = hashlib.sha256(file.text.encode()).hexdigest()
    module = types.ModuleType(f"cfpipe_schemes_{digest[:12]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    linecache.cache[file.path] = (len(file.text), None, file.text.splitlines(True), file.path)
    with collecting() as found:
        try:
            exec(compile(file.text, file.path, "exec"), module.__dict__)
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None
        except (Exception, SystemExit) as error:
            raise SchemeError(f"{file.path} failed to load:\n{own_traceback(error)}") from None
    if not found:
        raise InputError(f"{file.path}: registers no scheme; mark a function with @cfpipe.scheme")
    return [replace(scheme, source_digest=digest) for scheme in found.values()]


#: Users' schemes: files, or in one process the registered functions themselves.
Extras = tuple[SchemeFile | Scheme, ...]


@lru_cache(maxsize=16)
def catalogue(extras: Extras = ()) -> dict[str, Scheme]:
    """Every scheme by name. A scheme may need only those registered before it."""
    schemes = dict(BUILT_IN)
    for extra in extras:
        if isinstance(extra, Scheme):
            origin, found = extra.function.__name__, [replace(extra, source_digest="in process")]
        else:
            origin, found = extra.path, _load(extra)
        for scheme in found:
            if known_spelling(scheme.name, schemes) in schemes:
                raise InputError(f"{origin}: the name {scheme.name} is taken; choose another")
            for name in scheme.needs:
                if name not in schemes:
                    raise InputError(
                        f"{origin}: {scheme.name} needs the unknown scheme {name}; "
                        f"{suggest(name, schemes)}"
                    )
            schemes[scheme.name] = scheme
    return schemes


def select(names: Iterable[str], schemes: dict[str, Scheme], key: str) -> tuple[str, ...]:
    """The names as they are registered."""
    chosen = tuple(known_spelling(name, schemes) for name in names)
    for name in chosen:
        if name not in schemes:
            raise InputError(f"{key}: {name!r} is unknown; {suggest(name, schemes)}")
        if chosen.count(name) > 1:
            raise InputError(f"{key}: {name} is listed twice; remove one")
    return chosen


def with_needs(names: Iterable[str], schemes: dict[str, Scheme]) -> list[Scheme]:
    """These schemes and all that they need, each after its needs."""
    ordered: dict[str, Scheme] = {}
    for name in names:
        ordered |= {needed.name: needed for needed in with_needs(schemes[name].needs, schemes)}
        ordered[name] = schemes[name]
    return list(ordered.values())
