"""A study's results folder: its outputs, and the ledger of which ones cfpipe wrote."""

import os
import uuid
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.core.errors import ResultsError
from cfpipe.core.reads import MISSING, NO_READS, content_of
from cfpipe.storage.files import move, read_json, write_json
from cfpipe.storage.locking import Lock
from cfpipe.storage.store import NewerFormat, Store

MANIFEST = "run.json"


def try_open(path: Path) -> Store | None:
    try:
        return Store(path)
    except NewerFormat:
        raise
    except ResultsError:
        return None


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


class Folder:
    """Outputs are named by their paths below `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.work = self.root / ".work"
        self.logs = self.root / "logs"
        self.lock = Lock(self.work)
        #: Folders that were not deleted, since they hold something of a user's.
        self.rescued: list[Path] = []
        #: Whether a store had to be read, which `save_checks` would spare the next run.
        self.has_new_checks = False
        self._checked: dict[str, list[str]] = {}

    @cached_property
    def state(self) -> dict[str, dict[str, Any]]:
        """Deleting it loses no store.

        files    every output's name; for a table, figure or page, also what it was made from
        checked  the fingerprints of the stores that were whole after the last run, with records
        touched  the digest of the study that --touch was to pass a stage for
        """
        saved = read_json(self.work / "state.json")
        state = {name: saved.get(name, {}) for name in ("files", "checked", "touched")}
        state["files"] |= dict.fromkeys(saved.get("stores", ()))  # format 3 listed them apart
        return state

    def save_state(self) -> None:
        write_json(self.work / "state.json", self.state)

    def recorded(self) -> set[str]:
        """The outputs that cfpipe wrote here. It reads, moves or deletes nothing else."""
        manifest = read_manifest(self.root)
        names = {MANIFEST, *manifest.get("files", ()), *self.state["files"]}
        for point in manifest.get("points", ()):
            names |= {f"{point['folder']}/{kind}.zarr" for kind in point["stores"]}
        return {name for name in names if ".." not in Path(name).parts and not os.path.isabs(name)}

    def records_of(self, store: Store, just_built: bool = False) -> list[str] | None:
        """Those of its chunks, if it is whole. They are read only if its files have changed."""
        files, ctimes = store.fingerprint()
        if files not in self._checked:
            then, records = self.state["checked"].get(files, (None, None))
            try:
                if then != ctimes:
                    records = sorted(store.check(thorough=not just_built))
                    self.has_new_checks = True
            except ResultsError:
                return None
            self._checked[files] = records
        store.checked = True
        return self._checked[files]

    def vouch_for(self, store: Store) -> bool:
        """Whether a store is whole that was just built, with no user's code and so no records.

        Each of its chunks was either written or checked a moment ago, so none is opened again.
        """
        if store.missing():
            return False
        self._checked[store.fingerprint()[0]] = [NO_READS]
        store.checked = self.has_new_checks = True
        return True

    def may_reuse(self, store: Store) -> bool:
        """Whether its chunks can be looked for. It is `checked` if these very files have been."""
        store.checked = store.fingerprint()[0] in self._checked
        return store.checked or not store.misdescribed(or_missing=False)

    def forget_checks(self) -> None:
        """A disk can damage a chunk and leave its times alone. Only a read finds that."""
        self._checked.clear()
        self.state["checked"].clear()
        self.save_state()

    def save_checks(self) -> None:
        """Last of all, since linking to a chunk, or deleting such a link, changes its times."""
        stores = filter(None, (try_open(self.root / name) for name in self.recorded()))
        self.state["checked"] = {
            files: (ctimes, self._checked[files])
            for files, ctimes in (store.fingerprint() for store in stores)
            if files in self._checked
        }
        self.save_state()

    def content(self, name: str) -> str | None:
        """A hash of a table, a figure or the page, if it is there."""
        if store := try_open(self.root / name):
            return None if self.records_of(store) is None else store.attrs.get("written", "")
        content = content_of(self.root / name) if (self.root / name).is_file() else MISSING
        return None if content == MISSING else content

    def new_place(self) -> Path:
        """In the cache, for a store."""
        return self.work / "stores" / uuid.uuid4().hex

    def withdraw(self, name: str) -> None:
        """A store goes to the cache, where its chunks may still be of use."""
        if (self.root / name).is_dir():
            move(self.root / name, self.new_place())
        (self.root / name).unlink(missing_ok=True)

    def publish(self, built: Path, name: str) -> None:
        """Move a complete file or store to its name."""
        if built.is_dir():
            self.withdraw(name)
        move(built, self.root / name)
