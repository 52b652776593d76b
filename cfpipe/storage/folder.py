"""A study's results folder: what is published, and the cache under `.work`.

Snakemake deletes a job's outputs before it runs, so a run first links them all into the cache. New
stores are built there too. Before the first takes its name, every result of another config gives up
its own, so the folder never shows two configs side by side.
"""

import json
import os
import shutil
import uuid
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.core.digests import digest
from cfpipe.core.errors import ResultsError
from cfpipe.storage.locking import Lock
from cfpipe.storage.store import NewerFormat, Store, write_atomically

MANIFEST = "run.json"
#: The last complete run that another one replaced, as a results folder of its own.
PREVIOUS = ".previous"
_RECORDS = "files", "stores", "fingerprints", "tokens", "touched", "held", "unlisted"


def try_open(path: Path, trusted: bool = False) -> Store | None:
    try:
        return Store(path, trusted)
    except NewerFormat:
        raise
    except ResultsError:
        return None


def read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}


def read_manifest(root: Path) -> dict[str, Any]:
    """The record of the last complete run, or nothing."""
    return read_json(root / MANIFEST)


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


def link_tree(source: Path, target: Path) -> None:
    """A copy of a file or a store that takes no disk, where the file system has hard links."""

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


def _stores_below(folder: Path, depth: int = 4) -> list[Path]:
    found = []
    for path in sorted(folder.glob("[!.]*")):
        if (path / ".zmetadata").exists():
            found.append(path)
        elif depth > 1 and path.is_dir():
            found += _stores_below(path, depth - 1)
    return found


class Folder:
    """Outputs are named by their paths below `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.work = self.root / ".work"
        self.logs = self.root / "logs"
        self.lock = Lock(self.work)
        self._whole: set[str] = set()

    @cached_property
    def state(self) -> dict[str, dict[str, Any]]:
        """What the outputs cannot say of themselves.

        files         the digest that a table, a figure or the page was made under
        stores        the digest of each store that cfpipe has published here
        fingerprints  a store's fingerprint when it was last known to be whole
        tokens        the invalidation token of a store that was forced
        touched       the digest of the study that --touch was to pass a stage for
        held          this run's `copy` in the cache, and which of its stores are `whole`
        unlisted      the digest of the users' code that opened a file which `data_files` lacks
        """
        saved = read_json(self.work / "state.json")
        return {name: saved.get(name, {}) for name in _RECORDS}

    def save_state(self) -> None:
        write_atomically(self.work / "state.json", json.dumps(self.state).encode())

    def recorded(self) -> set[str]:
        """The outputs that cfpipe wrote here. It moves or deletes nothing else."""
        manifest = read_manifest(self.root)
        names = {MANIFEST, *manifest.get("files", ()), *self.state["files"], *self.state["stores"]}
        for point in manifest.get("points", ()):
            names |= {f"{point['folder']}/{kind}.zarr" for kind in point["stores"]}
        return {name for name in names if ".." not in Path(name).parts and not os.path.isabs(name)}

    def whole(self, name: str, store: Store) -> bool:
        """Its chunks are read only if its fingerprint has changed."""
        if name not in self._whole:
            if self.state["fingerprints"].get(name) != store.fingerprint() and store.damaged():
                return False
            self._whole.add(name)
        store.trusted = True
        return True

    def save_fingerprints(self) -> None:
        """Last of all, since linking to a chunk, or deleting such a link, changes them."""
        self.__dict__.pop("state", None)  # a job in another process may have added to it
        for name in self._whole:
            if store := try_open(self.root / name):
                self.state["fingerprints"][name] = store.fingerprint()
        self.save_state()

    def hold(self, declared: Iterable[str]) -> None:
        """Link the outputs into the cache. `declared` are those that Snakemake may delete."""
        copy = self.work / "old" / uuid.uuid4().hex
        for name in sorted(self.recorded() | set(declared), key=lambda name: name == MANIFEST):
            if (self.root / name).exists():
                link_tree(self.root / name, copy / name)
        self.state["held"] = {"copy": copy.name, "whole": sorted(self._whole)}
        self.save_state()

    @property
    def _held(self) -> Path:
        return self.work / "old" / self.state["held"].get("copy", "none")

    def keep_previous(self, run_digest: str, stores: Mapping[str, str]) -> bool:
        """Keep the run that was held, if this one, with these stores, replaces it.

        One that was not complete never takes the place of one that was.
        """
        held = read_manifest(self._held).get("digest")
        if held is None and not read_manifest(self.root / PREVIOUS):
            found = {name: try_open(self._held / name) for name in stores}
            replaced = any(x and x.attrs.get("digest") != stores[name] for name, x in found.items())
        else:
            replaced = held not in (None, run_digest)
        if not replaced:
            return False
        link_tree(self._held, copy := self.work / "old" / uuid.uuid4().hex)
        shutil.rmtree(self.root / PREVIOUS, ignore_errors=True)
        copy.rename(self.root / PREVIOUS)
        return True

    def published(self, name: str, store_digest: str) -> Store | None:
        """The store under its final name, if it is this one and is whole."""
        store = try_open(self.root / name)
        if store and store.attrs.get("digest") == store_digest and self.whole(name, store):
            return store
        return None

    def restore(self, name: str, store_digest: str) -> None:
        """Put back a store that Snakemake has deleted, if it was whole and is still wanted."""
        self._whole.discard(name)
        store = try_open(self._held / name) if name in self.state["held"].get("whole", ()) else None
        if store and store.attrs.get("digest") == store_digest:
            link_tree(store.path, copy := self.work / "old" / uuid.uuid4().hex)
            self.publish(copy, name)

    def staged(self, *identity: Any) -> Path:
        """Where a store is built. A later run that wants the same store continues there."""
        return self.work / "stores" / digest(*identity)

    def _cached(self) -> list[Path]:
        return [*sorted(self.work.glob("stores/[!.]*")), *_stores_below(self.work / "old")]

    def existing(self) -> list[Store]:
        """Every store that may hold reusable chunks, whole or not."""
        stores = []
        whole = {self.root / name for name in self._whole}
        whole |= {self._held / name for name in self.state["held"].get("whole", ())}
        for path in (
            *_stores_below(self.root),
            *self._cached(),
            *_stores_below(self.root / PREVIOUS),
        ):
            if (store := try_open(path, trusted=path in whole)) and "parts" in store.attrs:
                stores.append(store)
        return stores

    def set_aside(self, name: str) -> None:
        """Deleting in place would leave half a store there for a while."""
        target = self.root / name
        self._whole.discard(name)
        for record in "files", "stores", "fingerprints":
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

    def unpublish(self, stores: Mapping[str, str], files: Mapping[str, str]) -> list[str]:
        """Leave only the outputs that have these digests, by name.

        Returns the stores that the config no longer describes at all, which move to unused/.
        """
        retired = []
        for name in sorted(self.recorded() | set(stores)):
            store = try_open(self.root / name)
            if name in stores:
                if not store or store.attrs.get("digest") != stores[name]:
                    self.set_aside(name)
            elif store and "parts" in store.attrs:
                self.publish(store.path, f"unused/{name}")
                self.set_aside(name)
                retired.append(name)
                with suppress(OSError):
                    os.removedirs(store.path.parent)
            elif name not in files or self.state["files"].get(name) != files[name]:
                self.set_aside(name)
        self.state["stores"].update(stores)
        self.state["touched"].clear()
        self.save_state()
        return retired

    def tidy(self, rows: Mapping[str, int], spare: Collection[Path] = ()) -> None:
        """After a complete run, empty the cache but for the stores with setups beyond its own.

        `rows` has the run's setups for each cache entry. Stores that an earlier run kept for that
        reason stay until a run has as many.
        """
        for path in self._cached():
            store = try_open(path)
            keys = json.loads(store.attrs.get("parts", "{}")) if store else {}
            counts = [rows[key] for key in keys if key in rows]
            kept = (path / ".kept").exists() and not counts
            if store and (kept or path in spare or any(count < store.setups for count in counts)):
                (path / ".kept").touch()
                longer = self.staged(store.attrs["digest"], store.chunk)
                if not longer.exists():
                    longer.parent.mkdir(exist_ok=True)
                    path.rename(longer)
                if path == longer or not path.exists():
                    continue
            shutil.rmtree(path, ignore_errors=True)
        for name in "old", "report", "scratch", "running":
            shutil.rmtree(self.work / name, ignore_errors=True)
