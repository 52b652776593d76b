"""Writing, copying and moving files, so that a kill leaves each name whole or absent."""

import errno
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from cfpipe.core.digests import digest


def write_atomically(path: Path | str, data: bytes, scratch: Path | None = None) -> None:
    """A kill leaves its litter in `scratch`."""
    temporary = f"{scratch or os.path.dirname(path)}/.{uuid.uuid4().hex}.partial"
    try:
        with open(temporary, "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise


def write_json(path: Path, content: dict[str, Any]) -> None:
    """With a checksum, which `read_json` verifies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps({"check": digest(content)} | content).encode())


def read_json(path: Path) -> dict[str, Any]:
    """Nothing, if it is missing or damaged."""
    try:
        content = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    check = content.pop("check", None)
    return content if check is None or check == digest(content) else {}


def link_tree(source: Path, target: Path) -> None:
    """A copy of a file or a folder that takes no disk, where the file system has hard links."""

    def link(file: str | Path, copy: str | Path) -> None:
        try:
            os.link(file, copy)
        except OSError:
            shutil.copy2(file, copy)

    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        ignore = shutil.ignore_patterns(".snakemake_timestamp")
        shutil.copytree(source, target, copy_function=link, ignore=ignore)
    else:
        link(source, target)


def move(source: Path, target: Path) -> None:
    """Also to another device, where a link to a scenario's folder may lead."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.replace(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        remove(partial := target.with_name(f".{target.name}.partial"))
        link_tree(source, partial)
        os.replace(partial, target)
        remove(source)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        (path / ".zmetadata").unlink(missing_ok=True)  # half a store must not open
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
