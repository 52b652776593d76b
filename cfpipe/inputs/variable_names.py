"""Which of a file's variables is which, by the names that this field's scripts use."""

import re
from collections.abc import Iterable

from cfpipe.core.errors import InputError

#: For each meaning, the textbook's name, and then a pattern for the others, in plain lower case.
NAMES = {
    "gain": (
        "gainOverNoisedB",
        r"(channel|path|link)?gains?(overnoise)?(db|lin|linear)?(cf)?|betaa?[sn]?(val|mk)?(db|lin)?"
        r"|(lsf|lsfc|largescale(fading|gain)?)(db|lin)?|(pathloss|pl|loss)(db)?",
    ),
    "correlation": (
        "R",
        r"r(cf|ap|mat|matrix|corr)?|(spatial)?(corr|correlation|cov|covariance)s?",
    ),
    "mean": ("HMean", r"h(mean|bar|los)(withoutphase)?|channelmean"),
    "pilot": ("pilotIndex", r"pilot(index|indices|idx|assignment|allocation)?(cf)?"),
    "serves": ("D", r"d(cf|cc)|serves|association"),
    "ap": ("APpositions", r"aps?(positions?|pos|locations?|loc|xy|coords?)m?"),
    "ue": ("UEpositions", r"(ue|user)s?(positions?|pos|locations?|loc|xy|coords?)m?"),
}


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rpartition(".")[2].casefold())


def is_usual(name: str, meaning: str) -> bool:
    return name.rpartition(".")[2] == NAMES[meaning][0]


def candidates(names: Iterable[str], meaning: str) -> list[str]:
    """Those with the textbook's name, or else those with another."""
    usual = [name for name in names if is_usual(name, meaning)]
    others = [name for name in names if re.fullmatch(NAMES[meaning][1], plain(name))]
    found = usual or [name for name in others if plain(name) == NAMES[meaning][0].lower()] or others
    return [name for name in found if "." not in name] or found


def the_one(found: list[str], fix: str) -> str | None:
    if len(found) > 1:
        raise InputError(f"has {' and '.join(found[:6])}, and only one can be meant; {fix}")
    return found[0] if found else None


def split_complex(names: list[str]) -> list[tuple[str, str]]:
    """The pairs of variables that are called a real and an imaginary part."""
    parts = {(re.sub("(?i)imag|im$|^im|_i$|_q$", "|", name, count=1)): name for name in names}
    real = ((name, re.sub("(?i)real|re$|^re|_r$|_i$", "|", name, count=1)) for name in names)
    return [(name, parts[x]) for name, x in real if "|" in x and parts.get(x, name) != name]
