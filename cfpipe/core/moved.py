"""Modules of earlier releases that have moved. Their old names still import what they held."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CORE = ("arrays", "compiling", "digests", "errors", "packaged", "randomness", "simd")
HOMES = {
    **{name: [f"core.{name}"] for name in _CORE},
    **{name: [f"driver.{name}"] for name in ("run", "snakefile", "solver_figures")},
    **{
        f"network.{name}": [f"inputs.{name}"]
        for name in ("array_files", "numbers", "sheets", "tables")
    },
    "files": ["inputs.files"],
    **{
        f"pipeline.{name}": [f"cluster.{name}"]
        for name in (
            "executor",
            "jobs",
            "process",
            "progress",
            "security",
            "watch",
            "worker",
        )
    },
    **{f"pipeline.{name}": [f"storage.{name}"] for name in ("folder", "store")},
    "pipeline.queues": ["cluster.queues", "cluster.scripts"],
    "pipeline.cluster": ["cluster.dask_executor"],
    "pipeline.catalogue": ["study.catalogue"],
    "pipeline.study": ["study.loading"],
    "config.yaml_file": ["inputs.yaml_file"],
    "network.access": [
        "network.pilots",
        "network.association",
        "network.topology",
        "statistics.channels",
    ],
    "network.propagation": ["network.path_loss", "network.shadowing"],
    "network.workspace": ["inputs.workspace", "network.drawing"],
    "statistics.moments": ["statistics.view", "statistics.quadratic", "statistics.link_moments"],
    "pipeline.plan": ["pipeline.specs"],
    "schemes.catalogue": ["study.catalogue", "core.registry"],
}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        moved = name.startswith("cfpipe.") and name.removeprefix("cfpipe.") in HOMES
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(HOMES[module.__name__.removeprefix("cfpipe.")]):
            held = vars(import_module(f"cfpipe.{home}"))
            vars(module).update({name: x for name, x in held.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
