"""Kills, copies, forcing and users' own files in a results folder. No result is lost or wrong."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import killed_at_rename, numbers, run_here, small, write_config

import cfpipe
from cfpipe.core.errors import ResultsError
from cfpipe.storage.folder import Folder
from cfpipe.storage.store import Store

BASE = small(setups=2, combiners=["L-MMSE"], schemes=["S-LSFD"], sparsity__gamma=[0])
EVERY_KIND = "topology", "statistics", "weights", "uplink"


def ran(folder, forced=(), **keys):
    write_config(folder, BASE | keys)
    return run_here(folder, forced)


def root(folder):
    return folder / "results/study"


def test_a_kill_while_a_run_is_replaced_loses_nothing(tmp_path):
    ran(tmp_path / "base", seed=5)
    ran(tmp_path / "base", seed=0)
    ran(tmp_path / "fresh", seed=1)
    old, new = numbers(root(tmp_path / "base")), numbers(root(tmp_path / "fresh"))
    for number in itertools.count():
        folder = shutil.copytree(tmp_path / "base", tmp_path / str(number))
        with killed_at_rename(number) as killed:
            ran(folder, seed=1)
        ran(folder, seed=1)
        assert (numbers(root(folder) / ".previous"), numbers(root(folder))) == (old, new), killed
        assert not (root(folder) / "unused").exists()
        if str(killed[0]).endswith(".zmetadata"):  # the old run is gone, and the new one begins
            break
    assert number > 10


def test_the_previous_run_comes_back_if_its_replacement_is_killed_and_given_up(tmp_path):
    ran(tmp_path / "base", seed=5)
    earlier = numbers(root(tmp_path / "base"))
    ran(tmp_path / "base", seed=0)
    for number in range(20):
        folder = shutil.copytree(tmp_path / "base", tmp_path / str(number))
        with killed_at_rename(number):
            ran(folder, seed=1)
        if not (root(folder) / ".previous").exists():
            break
    assert ran(folder, seed=0) == {}
    assert numbers(root(folder) / ".previous") == earlier


def test_moving_a_study_replaces_no_run(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/own.py").write_text(
        "import cfpipe\n@cfpipe.scheme('Own')\ndef own(stats): return stats.network.serves"
    )
    keys = {"scheme_files": ["own.py"], "schemes": ["Own"]}
    ran(tmp_path / "a", seed=1, **keys)
    first = numbers(root(tmp_path / "a"))
    ran(tmp_path / "a", seed=2, **keys)
    assert run_here((tmp_path / "a").rename(tmp_path / "b")) == {}
    assert numbers(root(tmp_path / "b") / ".previous") == first


@pytest.mark.parametrize("with_labels", [False, True])
def test_a_users_variable_is_never_lost(tmp_path, capfd, with_labels):
    store = root(tmp_path) / "default/uplink.zarr"
    ran(tmp_path)
    mine = (2 * xr.open_zarr(store).ee).compute().to_dataset(name="mine")
    dropped = ["scheme", "combiner"] if with_labels else mine.coords  # xarray cannot append text
    mine.drop_vars(dropped).to_zarr(store, mode="a", zarr_format=2)
    assert "mine" in cfpipe.open_results(root(tmp_path))["default/uplink"]
    assert not run_here(tmp_path)
    next(store.glob("se/0*")).unlink()
    assert run_here(tmp_path) == {"evaluation": {"S-LSFD": 2}}
    xr.testing.assert_equal(xr.open_zarr(store).mine, mine.mine)

    capfd.readouterr()
    ran(tmp_path, seed=1)
    assert ".previous/default/uplink.zarr: mine" in capfd.readouterr().err
    assert "mine" in cfpipe.open_results(root(tmp_path) / ".previous")["default/uplink"]
    ran(tmp_path, seed=2)
    (kept,) = root(tmp_path).glob("unused/*")
    assert kept.name in capfd.readouterr().err
    ran(tmp_path, EVERY_KIND, seed=2)
    xr.testing.assert_equal(xr.open_zarr(kept / "default/uplink.zarr").mine, mine.mine)


def test_a_note_in_the_previous_run_is_not_deleted_with_it(tmp_path):
    for seed in range(3):
        ran(tmp_path, seed=seed)
    assert not (root(tmp_path) / "unused").exists()
    (root(tmp_path) / ".previous/figures/note.txt").write_text("mine")
    ran(tmp_path, seed=3)
    assert [x.read_text() for x in root(tmp_path).glob("unused/*/figures/note.txt")] == ["mine"]


def test_a_later_run_that_is_copied_over_a_folder_gives_no_wrong_number(tmp_path):
    scenarios = {"a": {}, "b": {"power_model.processing_w": 0.1}}  # which share their chunks
    ran(tmp_path / "first", scenarios=scenarios)
    right = numbers(root(tmp_path / "first"))
    ran(tmp_path / "later", scenarios={"a": {}}, seed=1)
    subprocess.run(["cp", "-r", tmp_path / "later/results", tmp_path / "first"], check=True)
    run_here(tmp_path / "first")
    assert numbers(root(tmp_path / "first")) == right


@pytest.mark.parametrize("other", ["0.0.0.0.1", "1.0.0.0.0"], ids=["setups", "scheme"])
def test_a_chunk_in_anothers_place_is_refused_and_made_again(tmp_path, other):
    keys = {"cluster.setups_per_chunk": 1, "schemes": ["S-LSFD", "P-LSFD"]}
    ran(tmp_path, **keys)
    right, ee = numbers(root(tmp_path)), root(tmp_path) / "default/uplink.zarr/ee"
    shutil.copy(ee / other, ee / "0.0.0.0.0")
    with pytest.raises(ResultsError, match="0.0.0.0.0: is missing, damaged or from another run"):
        cfpipe.open_results(root(tmp_path))
    assert run_here(tmp_path) == {"evaluation": {"S-LSFD": 1}}
    assert numbers(root(tmp_path)) == right


def test_forcing_removes_what_could_come_back(tmp_path):
    ran(tmp_path, scenarios={"a": {}, "old": {"seed": 1}}, setups=3)
    ran(tmp_path, scenarios={"a": {}})
    everything = ran(tmp_path, EVERY_KIND, scenarios={"a": {}})
    assert everything["topology"] == {"networks": 2}
    assert ran(tmp_path, scenarios={"a": {}, "new": {"seed": 1}}) == everything
    assert ran(tmp_path, scenarios={"a": {}}, setups=3)["topology"] == {"networks": 1}


def test_forcing_one_store_reaches_those_that_share_it_and_no_other(tmp_path):
    scenarios = {"a": {}, "shares": {"power_model.processing_w": 0.1}, "apart": {"seed": 1}}
    ran(tmp_path, scenarios=scenarios)
    work = ran(tmp_path, ["a/weights.zarr"], scenarios=scenarios)
    assert (work["solves"], work["evaluation"]["S-LSFD"]) == ({"S-LSFD": 2}, 4)
    assert "statistics" not in work


def test_a_users_extract_is_neither_read_nor_moved(tmp_path):
    ran(tmp_path)
    extract = xr.open_zarr(root(tmp_path) / "default/uplink.zarr")[["se"]].isel(setup=0).compute()
    for name in "extract.zarr", "default/extract.zarr":
        extract.drop_encoding().to_zarr(root(tmp_path) / name, zarr_format=2)
    assert ran(tmp_path, setups=3)["evaluation"]["S-LSFD"] == 1
    ran(tmp_path, EVERY_KIND)
    for name in "extract.zarr", "default/extract.zarr":
        xr.testing.assert_equal(xr.open_zarr(root(tmp_path) / name), extract)


@pytest.mark.parametrize("name", ["summary.csv", "run.json", "report.html", "summary.zarr/ee/0*"])
def test_a_cut_table_or_page_is_made_again(tmp_path, name):
    ran(tmp_path)
    (file,) = root(tmp_path).glob(name)
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    assert run_here(tmp_path) == {}
    assert file.read_bytes()[-20:] == whole[-20:]
    assert run_here(tmp_path) is None


def test_damage_that_leaves_no_trace_in_the_files_times_is_mended_by_the_next_run(tmp_path):
    ran(tmp_path)
    file = next(root(tmp_path).glob("default/weights.zarr/S-LSFD/0*"))
    before, data = file.stat(), bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    folder = Folder(root(tmp_path))  # no program can set the third time, so its record is set
    written, changed = Store(file.parents[1]).fingerprint()
    folder.state["checked"][written][0] = changed
    folder.save_state()
    with pytest.raises(ResultsError, match="run the study again"):
        ran(tmp_path, **{"power_model.processing_w": 0.1})
    assert run_here(tmp_path)["solves"] == {"S-LSFD": 2}


def test_a_scenarios_folder_may_lie_on_another_device(tmp_path):
    if not os.path.isdir("/dev/shm") or os.stat("/dev/shm").st_dev == tmp_path.stat().st_dev:
        pytest.skip("there is no other device here")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
        ran(tmp_path)
        first = numbers(root(tmp_path))
        shutil.move(root(tmp_path) / "default", elsewhere)
        (root(tmp_path) / "default").symlink_to(Path(elsewhere, "default"))
        ran(tmp_path, seed=1)
        ran(tmp_path / "fresh", seed=1)
        assert numbers(root(tmp_path)) == numbers(root(tmp_path / "fresh"))
        assert numbers(root(tmp_path) / ".previous") == first
        assert len(os.listdir(Path(elsewhere, "default"))) == 4
        assert run_here(tmp_path) is None


def test_a_changed_bit_in_any_record_or_description_is_mended(tmp_path):
    ran(tmp_path / "base")
    right, rng = numbers(root(tmp_path / "base")), np.random.default_rng(0)
    names = (
        "run.json",
        ".work/state.json",
        "default/uplink.zarr/.zmetadata",
        "summary.zarr/.zmetadata",
    )
    for number, name in enumerate(3 * names):
        file = root(shutil.copytree(tmp_path / "base", tmp_path / str(number))) / name
        data = bytearray(file.read_bytes())
        data[rng.integers(len(data))] ^= 1
        file.write_bytes(data)
        run_here(tmp_path / str(number))
        assert numbers(root(tmp_path / str(number))) == right


def test_a_variable_stays_in_the_summary_when_the_tables_are_made_again(tmp_path):
    ran(tmp_path)
    ds = xr.open_zarr(path := root(tmp_path) / "summary.zarr").load()
    ds["mine"] = 2 * ds.ee
    ds[["mine"]].drop_vars(ds.coords, errors="ignore").to_zarr(path, mode="a")
    (root(tmp_path) / "summary.csv").write_text("")
    assert run_here(tmp_path, until="summary_tables") == {}
    xr.testing.assert_equal(xr.open_zarr(path).mine, ds.mine)
    assert not list(root(tmp_path).glob(".work/old/*")) + list(root(tmp_path).glob("unused"))


@pytest.mark.parametrize(("name", "key"), [("run.json", "folder"), (".work/state.json", "records")])
def test_a_record_that_is_still_json_but_not_as_written_is_made_again(tmp_path, name, key):
    ran(tmp_path)
    file = root(tmp_path) / name
    file.write_text(file.read_text().replace(f'"{key}"', '"other"'))
    assert run_here(tmp_path) == {}
    assert f'"{key}"' in file.read_text()
