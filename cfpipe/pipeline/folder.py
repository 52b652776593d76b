"""A study's results folder: what is published, what is being built, and the lock on both.

New stores are built under `.work`. Before the first takes its name, every result of another config
gives up its own, so the folder never shows two configs side by side.
"""

import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cfpipe.core.digests import digest
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline.plan import StorePlan
from cfpipe.pipeline.store import NewerFormat, Store, write_atomically

MANIFEST = "run.json"


def try_open(path: Path, trusted: bool = False) -> Store | None:
    try:
        return Store(path, trusted)
    except NewerFormat:
        raise
    except ResultsError:
        return None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}


def read_manifest(root: Path) -> dict[str, Any]:
    """The record of the last complete run, or nothing."""
    return _read_json(root / MANIFEST)


def whole_points(root: Path) -> dict[str, tuple[dict[str, Any], dict[str, Store]]]:
    """Each point's config and stores, by its folder, if they are all those of one whole run."""
    manifest, points = read_manifest(root), {}
    if not manifest.get("digest"):
        raise ResultsError(
            f"{root} holds no complete run; give results/<name>, or run the study to its end"
        )
    for point in manifest["points"]:
        stores = {}
        for kind, expected in point["stores"].items():
            stores[kind] = store = Store(root / point["folder"] / f"{kind}.zarr")
            if store.attrs.get("digest") != expected:
                raise ResultsError(f"{store.path} is from another run; run the study to its end")
            if name := store.missing():
                raise ResultsError(f"{store.path}: chunks of {name} are missing; run it again")
        points[point["folder"]] = point["config"], stores
    if Folder(root).state["touched"]:
        warnings.warn(
            f"{root} was marked as up to date by --touch, but is from another config; "
            "each store's `config` says which",
            stacklevel=3,
        )
    return points


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.work = self.root / ".work"
        self.logs = self.root / "logs"
        self._lock = FileLock(self.work / "lock", thread_local=False)
        self._whole: set[str] = set()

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

    @cached_property
    def state(self) -> dict[str, dict[str, str]]:
        """By name, what the outputs cannot say of themselves.

        files    the digest that a table, a figure or the page was made under
        seals    a store's signature when it was last known to be whole
        epochs   the mark of the last forced run of a store
        touched  the digest of the study that --touch was to pass an output for
        """
        saved = _read_json(self.work / "state.json")
        return {name: saved.get(name, {}) for name in ("files", "seals", "epochs", "touched")}

    def save_state(self) -> None:
        write_atomically(self.work / "state.json", json.dumps(self.state).encode())

    def whole(self, name: str, store: Store) -> bool:
        """Its chunks are read only if a file has changed since it was sealed."""
        if name not in self._whole:
            if self.state["seals"].get(name) != store.signature() and store.damaged():
                return False
            self._whole.add(name)
        store.trusted = True
        return True

    def seal(self) -> None:
        """Last of all, since linking to a chunk, or deleting such a link, changes a signature."""
        for name in self._whole:
            if store := try_open(self.root / name):
                self.state["seals"][name] = store.signature()
        self.save_state()

    def published(self, plan: StorePlan) -> Store | None:
        """The store under its final name, if it is this one and is whole."""
        store = try_open(self.root / plan.name)
        if store and store.attrs.get("digest") == plan.digest and self.whole(plan.name, store):
            return store
        return None

    def staged(self, plan: StorePlan) -> Path:
        """Where the store is built. A later run with the same plan continues there."""
        return self.work / "stores" / digest(plan.name, plan.digest, plan.chunk)

    def _hidden(self) -> list[Path]:
        return [*sorted(self.work.glob("stores/[!.]*")), *sorted(self.work.glob("old/*"))]

    def existing(self) -> list[Store]:
        """Every store that may hold reusable chunks, whole or not."""
        stores = []
        for path in *self._named(self.root), *self._hidden():
            if (store := try_open(path)) and "parts" in store.attrs:
                store.trusted = path.relative_to(self.root).as_posix() in self._whole
                stores.append(store)
        return stores

    def _named(self, folder: Path, depth: int = 4) -> list[Path]:
        found = []
        for path in sorted(folder.glob("[!.]*")):
            if path.suffix == ".zarr" and (path / ".zmetadata").exists():
                found.append(path)
            elif depth > 1 and path.is_dir():
                found += self._named(path, depth - 1)
        return found

    def set_aside(self, name: str) -> None:
        """Deleting in place would leave half a store there for a while, and lose its chunks."""
        target = self.root / name
        self._whole.discard(name)
        for record in "files", "seals":
            self.state[record].pop(name, None)
        if target.exists() and target.resolve().is_relative_to(self.root.resolve()):
            (self.work / "old").mkdir(exist_ok=True)
            target.rename(self.work / "old" / uuid.uuid4().hex)

    def publish(self, built: Path, name: str) -> None:
        """Move a complete file or store to its name."""
        target = self.root / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_dir():
            self.set_aside(name)
        os.replace(built, target)
        if target.is_dir() and not name.startswith("unused/"):
            self._whole.add(name)

    def withdraw(self, stores: Mapping[str, str], files: Mapping[str, str]) -> list[str]:
        """Leave only the outputs that have these digests, by name.

        Returns the stores that the config no longer describes at all, which move to unused/.
        """
        for name in {*read_manifest(self.root).get("files", ()), MANIFEST, *self.state["files"]}:
            if name not in files or self.state["files"].get(name) != files[name]:
                self.set_aside(name)
        retired = []
        for path in self._named(self.root, 3):
            name, store = path.relative_to(self.root).as_posix(), try_open(path)
            if name in stores:
                if not store or store.attrs.get("digest") != stores[name]:
                    self.set_aside(name)
            elif store and "parts" in store.attrs and not name.startswith("unused/"):
                self._whole.discard(name)
                self.publish(path, f"unused/{name}")
                retired.append(name)
                with suppress(OSError):
                    os.removedirs(path.parent)
        self.state["touched"].clear()
        self.save_state()
        return retired

    def tidy(self, plans: Iterable[StorePlan] = (), spare: Iterable[Path] = ()) -> None:
        """After a complete run, delete the hidden stores but those with setups beyond its own.

        Those that an earlier run kept for that reason stay until a run has as many.
        """
        have = {part.key: plan.rows for plan in plans for part in plan.parts}
        spared = set(spare)
        for path in self._hidden():
            store = try_open(path) if path.is_dir() else None
            parts = json.loads(store.attrs.get("parts", "{}")) if store else {}
            rows = [have[key] for key in parts if key in have]
            kept = (path / ".kept").exists() and not rows
            if store and (kept or path in spared or any(count < store.setups for count in rows)):
                (path / ".kept").touch()
            elif path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()
        for name in "report", "scratch":
            shutil.rmtree(self.work / name, ignore_errors=True)
