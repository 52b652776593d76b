"""What the headings of a site table mean."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from cfpipe.inputs.features import Cell

Role = Literal["ap", "ue"]

METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("ft", "feet", "foot", "usft", "ftus"), 0.3048),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
    "cm": 1e-2,
    "mm": 1e-3,
}
DEGREES = {"deg", "degree", "degrees", "dd"}
_AXES = {
    "longitude": {"lon", "long", "lng", "longitude", "longitud", "längengrad", "laengengrad"},
    "latitude": {"lat", "latitude", "latitud", "breitengrad"},
    "x": {"x", "east", "easting", "eastings", "rechtswert"},
    "y": {"y", "north", "northing", "northings", "hochwert"},
    "height": {"height", "z", "h", "agl", "hgt", "ht", "höhe", "hoehe", "hauteur"},
    "altitude": {"alt", "altitude", "elevation", "elev"},
}
_FILLER = {"pos", "position", "coord", "coords", "coordinate", "in", "utm", "gps", "wgs", "84"}
_GLUED = (
    r"(.*?)(latitude|longitude|easting|northing|height)(.*)|(site|gps|ap|ue|geo|dec)(lat|long?|lng)"
)
_GLUED += (
    r"|(pos|coord|ap|ue|utm)([xyz])|([xyz])(pos|coord|coordinate|k?m|ft|ap|ue)|(lat|long?)(dd|deg)"
)
_ROLES: dict[Role, str] = {
    "ap": r"aps?|access ?points?|bss?|base ?stations?|r?rus?|rrh|o-?ru|trp|gnb|enb|tx|sites?|mast",
    "ue": r"ues?|users?|user ?equipments?|ms|mobile|terminals?|devices?|clients?|rx|sta",
}


@dataclass(frozen=True)
class Heading:
    """`affix` has its other words, which the two headings of a pair of coordinates share."""

    axis: str
    unit: str
    affix: frozenset[str]


def heading(cell: Cell) -> Heading:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell)).casefold().replace("°", " deg ")
    words: set[str] = set()
    for word in re.findall(r"[^\W\d_]+|\d+", text):
        glued = re.fullmatch(_GLUED, word)
        words |= set(filter(None, glued.groups())) if glued else {word}
    units = words & {*METRES, *DEGREES}
    words -= units | _FILLER
    axis = next((axis for axis, names in _AXES.items() if words & names), "")
    if axis in ("x", "y") and words & _AXES["x"] and words & _AXES["y"]:  # such as "x, y"
        axis = ""
    if axis == "longitude" and words & _AXES["latitude"]:
        axis = ""
    compass = _AXES["x"] | _AXES["y"] | {"n", "e"} if axis in ("longitude", "latitude") else set()
    return Heading(
        axis, min(units, default=""), frozenset(words - _AXES.get(axis, set()) - compass)
    )


def role_of(text: Cell) -> Role | None:
    """Whether a label such as `AP`, `user 3` or `UE_07` names an AP or a UE."""
    label = re.sub(r"[\s_#.-]*\d*$", "", str(text).casefold()).replace("_", " ")
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, label)), None)


def role_among(words: frozenset[str] | list[str]) -> Role | None:
    roles = {role_of(word) for word in words} - {None}
    return "ue" if "ue" in roles else roles.pop() if roles else None


def same_name(title: Cell, name: object) -> bool:
    """Whether a config's name is this heading, in any letter case and Unicode form."""
    one, other = (unicodedata.normalize("NFC", str(x)).strip().casefold() for x in (title, name))
    return isinstance(name, str) and one == other
