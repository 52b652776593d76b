"""A study's results folder: what is published, what is being built, and the lock on both.

New stores are built under `.work`, and move to their names only when the whole run is complete.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cfpipe.core.digests import digest
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline.plan import StorePlan
from cfpipe.pipeline.store import Store, write_atomically

MANIFEST = "run.json"


def try_open(path: Path) -> Store | None:
    try:
        return Store(path)
    except ResultsError:
        return None


def read_manifest(root: Path) -> dict[str, Any]:
    """The record of the last complete run, or nothing."""
    try:
        return json.loads((root / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}


def whole_points(root: Path) -> dict[str, tuple[dict[str, Any], dict[str, Store]]]:
    """Each point's config and stores, by its folder, if they are all those of one whole run."""
    manifest, points = read_manifest(root), {}
    if not manifest.get("digest"):
        raise ResultsError(f"{root} holds no complete run; give results/<name>, or run the study")
    for point in manifest["points"]:
        stores = {}
        for kind, expected in point["stores"].items():
            stores[kind] = store = Store(root / point["folder"] / f"{kind}.zarr")
            if store.attrs.get("digest") != expected:
                raise ResultsError(f"{store.path} is from another run; run the study to its end")
            if name := store.missing():
                raise ResultsError(f"{store.path}: chunks of {name} are missing; run it again")
        points[point["folder"]] = point["config"], stores
    return points


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.work = self.root / ".work"
        self.logs = self.root / "logs"
        self._lock = FileLock(self.work / "lock", thread_local=False)

    def lock(self) -> None:
        """The system releases this lock when its process ends, however that happens."""
        self.work.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise ResultsError(
                f"{self.root} is in use by another run; wait for it, or choose another `name`"
            ) from None

    @property
    def locked(self) -> bool:
        """Whether this run holds the lock."""
        return self._lock.is_locked

    def unlock(self) -> None:
        self._lock.release(force=True)

    def published(self, plan: StorePlan) -> Store | None:
        """The store under its final name, if it is this one and is whole."""
        store = try_open(self.root / plan.name)
        if store and store.attrs.get("digest") == plan.digest and not store.missing():
            return store
        return None

    def staged(self, plan: StorePlan) -> Path:
        """Where the store is built. A later run with the same plan continues there."""
        return self.work / "stores" / digest(plan.name, plan.digest, plan.chunk)

    def existing(self) -> list[Store]:
        """Every store that may hold reusable chunks, whole or not."""
        paths = [*self._named(self.root), *sorted(self.work.glob("stores/*"))]
        return [store for path in paths if (store := try_open(path)) and "parts" in store.attrs]

    def _named(self, folder: Path, depth: int = 4) -> list[Path]:
        found = []
        for path in sorted(folder.glob("[!.]*")):
            if path.suffix == ".zarr" and (path / ".zmetadata").exists():
                found.append(path)
            elif depth > 1 and path.is_dir():
                found += self._named(path, depth - 1)
        return found

    def publish(self, built: Path, name: str) -> None:
        """Move a complete file or store to its name."""
        target = self.root / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_dir():  # deleting in place would leave half a store there for a while
            (self.work / "old").mkdir(exist_ok=True)
            target.rename(self.work / "old" / uuid.uuid4().hex)
        os.replace(built, target)

    def retire(self, wanted: Iterable[str]) -> list[str]:
        """Move the stores that the config no longer describes to unused/. Returns their names."""
        keep = {*wanted, "summary.zarr"}
        names = [path.relative_to(self.root).as_posix() for path in self._named(self.root, 3)]
        retired = [n for n in names if n not in keep and not n.startswith("unused/")]
        for name in retired:
            self.publish(self.root / name, f"unused/{name}")
            with suppress(OSError):
                os.removedirs((self.root / name).parent)
        return retired

    def record(self, manifest: dict[str, Any]) -> None:
        write_atomically(self.root / MANIFEST, json.dumps(manifest).encode())

    def tidy(self) -> None:
        """Delete what a complete run no longer needs."""
        for name in "stores", "old", "report":
            shutil.rmtree(self.work / name, ignore_errors=True)
