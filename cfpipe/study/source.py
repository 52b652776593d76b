"""The folder `source` of the results: a study's config and its user's code, as they ran."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from cfpipe.core.reads import MISSING, content_of
from cfpipe.inputs.code import SchemeFile
from cfpipe.study.loading import Study

SOURCE_CONFIG = "source/config.yaml"


def copies_of(study: Study) -> dict[str, str]:
    """For each file of code, the name of its copy. They lie beside each other as they did."""
    files = {extra.path for extra in study.extras if isinstance(extra, SchemeFile)}
    loaded = (x.recorder.files_at_load for x in study.blocks if x.recorder)
    files |= {
        x for reads in loaded for x, content in reads if x[-3:] == ".py" and content != MISSING
    }
    top = os.path.commonpath([Path(file).absolute().parent for file in files] or [Path()])
    return {x: f"source/{Path(x).absolute().relative_to(top).as_posix()}" for x in sorted(files)}


def write_source(folder: Path, study: Study) -> None:
    """The config is the resolved one, which has any `--config`, and no cluster's settings."""
    copies, config = copies_of(study), study.resolved_config()
    config["scheme_files"] = [copies[x].removeprefix("source/") for x in config["scheme_files"]]
    texts = {x.path: x.text for x in study.extras if isinstance(x, SchemeFile)}
    files = {copies[x]: texts[x].encode() if x in texts else Path(x).read_bytes() for x in copies}
    files[SOURCE_CONFIG] = yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode()
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def stored_code(manifest: Mapping[str, Any]) -> list[SchemeFile]:
    """The originals while they are unchanged, since their data lie beside them. Else the copies."""
    root, home = Path(manifest.get("root", "")), Path(manifest.get("config_folder", "")).absolute()
    copies = {x: root / copy for x, copy in manifest.get("source", {}).items()}
    files = manifest.get("scheme_files", [])
    is_whole = all(copy.exists() for copy in copies.values())
    if is_whole and any(content_of(Path(x)) != content_of(copy) for x, copy in copies.items()):
        files = [str(copies[file]) for file in files]
    home = home if home.is_dir() else Path.cwd()
    return [SchemeFile.read(file, home) for file in files if Path(file).is_file()]
