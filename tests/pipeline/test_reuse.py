"""Only what changed is computed, and what is reused equals what a fresh run gives."""

import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import REPOSITORY, build, chunks, small

from cfpipe.config.keys import MODEL_KEYS
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline import plan
from cfpipe.schemes.catalogue import PAPER_SCHEMES

SPARSE = {"S-LSFD", "S-LSFP"}


@pytest.fixture
def root(tmp_path):
    assert list(build(tmp_path / "results", small())) == list(plan.STAGES)
    return tmp_path / "results"


def test_no_change_no_work(root):
    assert build(root, small()) == {}


def test_a_new_lam_keeps_topology_and_statistics(root):
    work = build(root, small(sparsity__lam=[0.01, 0.1, 1]))
    assert list(work) == ["solves", "evaluation"]
    assert set(work["solves"]) == SPARSE


def test_a_new_power_constant_reruns_only_evaluation(root):
    assert list(build(root, small(power_model__processing_w=0.1))) == ["evaluation"]


def test_a_downlink_power_rule_leaves_the_uplink_alone(root):
    work = build(root, small(downlink__kappa=0.1))
    assert work == {"evaluation": dict.fromkeys(PAPER_SCHEMES[3:], 3)}


def test_a_new_scheme_costs_only_itself(root):
    work = build(root, small(schemes=["G-LSFD", *PAPER_SCHEMES]))
    assert work == {"solves": {"G-LSFD": 3}, "evaluation": {"G-LSFD": 3}}


@pytest.mark.parametrize("chunk", [None, 1, 2])
def test_more_setups_cost_only_the_new_ones(root, tmp_path, chunk):
    config = small(setups=7, cluster__setups_per_chunk=chunk)
    work = build(root, config)
    assert {count for counts in work.values() for count in counts.values()} == {4}
    build(tmp_path / "fresh", config)
    assert chunks(root) == chunks(tmp_path / "fresh")
    assert build(root, small(setups=2)) == {}


def test_the_first_setups_do_not_depend_on_the_count_or_the_chunking(tmp_path):
    build(tmp_path / "ten", small(setups=10))
    build(tmp_path / "twenty", small(setups=20, cluster__setups_per_chunk=3))
    for store in (tmp_path / "ten" / "default").iterdir():
        longer = xr.open_zarr(tmp_path / "twenty" / "default" / store.name, chunks=None)
        xr.testing.assert_equal(longer.isel(setup=slice(10)), xr.open_zarr(store, chunks=None))


def test_a_sweep_over_a_late_key_shares_the_earlier_stages(tmp_path):
    work = build(tmp_path, small(sweep={"power_model.cpu_fixed_w": [1, 2, 3]}))
    assert work["topology"] == {"networks": 3}
    assert work["statistics"]["L-MMSE all"] == work["solves"]["S-LSFD"] == 3
    assert work["evaluation"]["S-LSFD"] == 9
    assert len(list(tmp_path.glob("default/*/weights.zarr"))) == 3


def test_editing_a_scheme_reruns_only_what_depends_on_it(root, tmp_path):
    file = shutil.copy(REPOSITORY / "config" / "own_scheme.py", tmp_path / "mine.py")
    config = small(scheme_files=[str(file)])
    only_it = {"solves": {"Top-5": 3}, "evaluation": {"Top-5": 3}}
    assert build(root, config) == only_it
    file.write_text(file.read_text().replace("rank < 5", "rank < 2"))
    assert build(root, config) == only_it
    assert (xr.open_zarr(root / "default/uplink.zarr").aps_per_ue.sel(scheme="Top-5") == 2).all()


def test_an_input_file_counts_by_its_content(tmp_path):
    for name in "a.csv", "b.csv":
        (tmp_path / name).write_text("x,y\n0,0\n100,50\n")
    build(tmp_path / "results", small(network__ap_positions=tmp_path / "a.csv"))
    moved = small(network__ap_positions=tmp_path / "b.csv")
    assert build(tmp_path / "results", moved) == {}
    (tmp_path / "b.csv").write_text("x,y\n0,0\n100,51\n")
    assert list(build(tmp_path / "results", moved)) == list(plan.STAGES)


def test_a_release_that_changes_a_stages_code_invalidates_it(root, tmp_path, monkeypatch):
    from cfpipe.core import digests

    copy = shutil.copytree(
        digests._PACKAGE, tmp_path / "cfpipe", ignore=shutil.ignore_patterns("__p*")
    )
    with (copy / "metrics" / "power_model.py").open("a") as file:
        file.write("CORRECTED = True\n")
    monkeypatch.setattr(digests, "_PACKAGE", copy)
    digests.digest_code.cache_clear()
    try:
        assert list(build(root, small())) == ["evaluation"]
    finally:
        digests.digest_code.cache_clear()


OTHER_VALUES = {
    "preset": "equations",
    "combiners": ["MR"],
    "network.wrap_around": False,
    "frame.uplink_share": 0.3,
    "frame.pairs": [["P-LSFD", "FPA"]],
    "propagation.elevation_from": "horizon",
    "uplink.power_reference": "network",
    "uplink.power_control": "max-min",
    "downlink.power_reference": "serving",
    "downlink.power_control": "duality",
    "sparsity.lam": [0.02],
    "sparsity.gamma": [0.2],
    "sparsity.penalty": "parts",
    "sparsity.solver": "paper",
    "schemes": ["FPA", "R-LSFD"],
}


def test_no_key_leaves_a_stale_result(tmp_path):
    from cfpipe.pipeline.study import load_study

    base = small(setups=1, frame__uplink_share=0.5, frame__pairs=[["S-LSFD", "S-LSFP"]])
    base["schemes"] = [*PAPER_SCHEMES, "G-LSFD", "small-cell"]
    values = load_study([], [base]).points[0].model.flat()
    build(tmp_path / "base", base)
    for key in (key for key in MODEL_KEYS if values[key] is not None):
        value = values[key]
        if key in OTHER_VALUES:
            changed = OTHER_VALUES[key]
        else:
            changed = {bool: not value, int: value + 1, float: value * 0.7}[type(value)]
        reused = shutil.copytree(tmp_path / "base", tmp_path / key / "reused")
        build(reused, base | {key: changed})
        build(tmp_path / key / "fresh", base | {key: changed})
        assert chunks(reused) == chunks(tmp_path / key / "fresh"), key


def test_a_lost_chunk_is_computed_again_and_a_damaged_one_is_named(tmp_path):
    config = small(cluster__setups_per_chunk=1)
    build(tmp_path, config)
    before, chunk = chunks(tmp_path), tmp_path / "default/statistics.zarr/lmmse_dcc_norm/1.0.0"
    chunk.unlink()
    assert build(tmp_path, config) == {"statistics": {"L-MMSE dcc": 1}}
    assert chunks(tmp_path) == before
    chunk.write_bytes(bytes(np.frombuffer(chunk.read_bytes(), np.uint8) ^ np.uint8(1)))
    with pytest.raises(
        ResultsError, match="lmmse_dcc_norm/1.0.0: this chunk is missing or damaged"
    ):
        build(tmp_path, config | {"power_model.cpu_fixed_w": 1})
