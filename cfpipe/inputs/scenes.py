"""A Mitsuba scene file: where it is, whether its meshes and materials exist, and its digest."""

import hashlib
import importlib.util
import os
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from cfpipe.core.errors import InputError, suggest
from cfpipe.inputs.files import decode, read_bytes

INSTALL = "run: pip install 'sionna-rt>=2.2,<3' (the extra `rt`)"
_MAX_SIZE_MB = 50
_EMPTY = '<scene version="2.1.0"></scene>'
_FROM_OPENSTREETMAP = ("munich", "etoile", "florence", "san_francisco")
_CREDIT = "Scene from Sionna RT, with data © OpenStreetMap contributors, under the ODbL."


@dataclass(frozen=True)
class SceneFile:
    """`xml` has absolute paths to its meshes. `materials` are the ITU materials that it names."""

    name: str
    xml: str
    materials: tuple[str, ...]
    digest: str
    credit: str


def _shipped() -> dict[str, Path]:
    spec = importlib.util.find_spec("sionna")
    folders = [Path(x) / "rt" / "scenes" for x in (spec and spec.submodule_search_locations) or ()]
    if not any(folder.is_dir() for folder in folders):
        raise InputError(f"a scene needs Sionna RT, which is not installed; {INSTALL}")
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*/*.xml"))}


def read_scene(name: str) -> SceneFile:
    """`name` is `empty`, one of Sionna's scenes, or the path of an .xml file."""
    shipped, path = _shipped(), Path(name)
    if re.fullmatch(r"\w+", name) and name.casefold() != "empty":
        if name.casefold() not in shipped:
            raise InputError(
                f"{name!r} is no scene of Sionna's, nor an .xml file; {suggest(name, shipped)}"
            )
        path = shipped[name.casefold()]
    text = _EMPTY if name.casefold() == "empty" else decode(read_bytes(path, _MAX_SIZE_MB))
    try:
        root = ElementTree.fromstring(text.lstrip())
        if root.tag != "scene":
            raise InputError("is no Mitsuba scene; give a file whose outer element is <scene>")
        if root.find(".//include") is not None:
            raise InputError("includes another file; put it all in one")
        content = hashlib.sha256(ElementTree.tostring(root))
        for mesh in _meshes(root, path.parent):
            with mesh.open("rb") as file:
                content.update(hashlib.file_digest(file, "sha256").digest())
        materials = _materials(root)
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: is not valid XML ({error}); correct it") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    credit = _CREDIT if name.casefold() in _FROM_OPENSTREETMAP else ""
    return SceneFile(
        name, ElementTree.tostring(root, "unicode"), materials, content.hexdigest(), credit
    )


def _meshes(root: ElementTree.Element, folder: Path) -> list[Path]:
    meshes = []
    for shape in root.iter("shape"):
        for entry in shape.findall("string[@name='filename']"):
            written = entry.get("value", "")
            mesh = folder / written.replace("\\", "/")
            if not os.path.isfile(mesh):
                raise InputError(f"the mesh {written} is missing; put it at {mesh}")
            entry.set("value", str(mesh.absolute()))
            meshes.append(mesh)
    return meshes


def _materials(root: ElementTree.Element) -> tuple[str, ...]:
    """Sionna takes a material for an ITU one by its type, or by a name such as mat-itu_brick."""
    found = []
    for bsdf in [*root.findall("./bsdf"), *root.findall(".//shape/bsdf")]:
        label, kind = bsdf.get("id", ""), bsdf.get("type", "")
        named, typed = (
            re.fullmatch(r"(?:mat-)?itu[_-](.*)", label),
            bsdf.find("string[@name='type']"),
        )
        if named or kind == "itu-radio-material":
            found.append(
                typed.get("value", "") if typed is not None else named[1] if named else label
            )
        elif "radio-material" not in kind:
            raise InputError(
                f"the material {label or kind!r} is unknown as a radio material; "
                "name it like mat-itu_concrete, or give it the type radio-material"
            )
    defined = {each.get("id") for each in root.iter() if each.tag != "ref"}
    for shape in root.iter("shape"):
        for reference in shape.findall("ref"):
            if reference.get("id") not in defined:
                raise InputError(
                    f"the material {reference.get('id')!r} is unknown; define it in a <bsdf>"
                )
        if not any(child.tag in ("ref", "bsdf", "shape") for child in shape):
            raise InputError(f"the shape {shape.get('id', '')!r} has no material; give it one")
    return tuple(dict.fromkeys(found))
