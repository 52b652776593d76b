"""How work is cut into tasks, on a simulated cluster whose time is that of the schemes' naps."""

import heapq
import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from helpers import Killed, build, chunks, run, small, write_config

import cfpipe
from cfpipe.cluster.executor import Executor
from cfpipe.cluster.progress import Progress
from cfpipe.core import activity
from cfpipe.pipeline import sizing, tasks
from cfpipe.pipeline.builder import Builder
from cfpipe.storage.folder import Folder
from cfpipe.study.loading import load_study

SCHEME = """
import time
import cfpipe

@cfpipe.scheme("Slow")
def slow(stats, nap_s=4.0):
    time.nap(nap_s, stats.network.setup)
    return cfpipe.optimal_weights(stats.uplink())
"""


class Cluster(Executor):
    """It draws a task whenever a worker is free, and returns it when its naps are over."""

    def __init__(self, workers, clock):
        super().__init__()
        self.count, self.clock, self.now, self.sizes = workers, clock, 0.0, []

    def workers(self):
        return self.count

    def map(self, todo, progress):
        running, order, todo = [], itertools.count(), iter(todo)
        while True:
            for task in itertools.islice(todo, self.count - len(running)):
                progress.forecast.begin(task, task.load)
                before, calls = self.clock.napped_s, len(self.clock.calls)
                result = task.function(*task.arguments)
                self.sizes += filter(None, [len(self.clock.calls) - calls])
                ends = self.now + self.clock.napped_s - before
                heapq.heappush(running, (ends, next(order), task, result))
            if not running:
                return
            self.now, _, task, result = heapq.heappop(running)
            yield task, result
            progress.forecast.end(task)


@pytest.fixture
def clock(monkeypatch, tmp_path):
    clock = SimpleNamespace(napped_s=0.0, calls=[], kill_after=None)

    def nap(seconds, setup):
        if len(clock.calls) == clock.kill_after:
            raise Killed
        clock.napped_s += seconds
        clock.calls.append(setup)

    (tmp_path / "slow.py").write_text(SCHEME)
    monkeypatch.setattr(time, "nap", nap, raising=False)
    monkeypatch.setattr(activity, "work_clock", lambda: clock.napped_s)
    monkeypatch.setattr(tasks, "_started", set())
    return clock


def config_of(folder, nap_s, setups=48, **keys):
    own = {"scheme_files": [str(folder / "slow.py")], "parameters.nap_s": nap_s}
    return small(setups=setups, combiners=["MR"], schemes=["Slow", "S-LSFD"], **keys) | own


def solved(root, config, cluster):
    study = load_study([], [config])
    builder, progress = Builder(Folder(root), study, cluster), Progress()
    progress.forecast.ahead = sizing.measure(study, builder, builder.kept).workloads
    for kinds in ("topology", "statistics"), ("weights",), ("uplink",):
        builder.build([spec for spec in builder.kept if spec.kind in kinds], progress)
        builder.publish()
    return builder


@pytest.mark.parametrize("nap_s, most_in_a_task", [(4, 1), (0.3, 3)])
def test_a_slow_scheme_keeps_twelve_workers_busy(tmp_path, clock, nap_s, most_in_a_task):
    cluster = Cluster(12, clock)
    solved(tmp_path / "out", config_of(tmp_path, nap_s), cluster)
    assert sorted(clock.calls) == list(range(48))
    assert max(cluster.sizes) <= most_in_a_task
    assert 48 * nap_s / (12 * cluster.now) >= (0.99 if nap_s > 1 else 0.75)
    assert not list((tmp_path / "out/.work/stores").iterdir()), "the pieces are gone"


def test_a_fast_scheme_gets_whole_chunks_once_it_is_timed(tmp_path, clock):
    cluster = Cluster(2, clock)
    solved(tmp_path / "out", config_of(tmp_path, 0.001, setups=100), cluster)
    assert sorted(clock.calls) == list(range(100))
    assert len(cluster.sizes) <= 8 and max(cluster.sizes) >= 25


@pytest.mark.parametrize("seed", range(4))
def test_no_byte_depends_on_the_cutting_and_other_workers_reuse_it_all(tmp_path, clock, seed):
    rng = np.random.default_rng(seed)
    nap_s, chunk = [4, 0.6, 0.2, 0.01][seed], int(rng.integers(3, 12))
    config = config_of(tmp_path, nap_s, setups=23, cluster__setups_per_chunk=chunk)
    solved(tmp_path / "cut", config | {"setups": int(rng.integers(2, 20))}, Cluster(5, clock))
    solved(tmp_path / "cut", config, Cluster(int(rng.integers(2, 16)), clock))
    assert sorted(clock.calls) == list(range(23))
    solved(tmp_path / "cut", config, Cluster(1, clock))
    assert len(clock.calls) == 23
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cfpipe.pipeline.cutting.Cutter._rows_per_piece", lambda *_, **__: 0)
        build(tmp_path / "whole", config)
    assert chunks(tmp_path / "cut") == chunks(tmp_path / "whole")


def test_a_killed_run_keeps_the_networks_of_an_unfinished_chunk(tmp_path, clock):
    config, clock.kill_after = config_of(tmp_path, 4, setups=10), 6
    with pytest.raises((Killed, cfpipe.CfpipeError)):
        solved(tmp_path / "out", config, Cluster(3, clock))
    clock.kill_after = None
    solved(tmp_path / "out", config, Cluster(2, clock))
    assert sorted(clock.calls) == list(range(10))


def test_a_scheme_that_is_only_copied_does_not_split_the_chunks(tmp_path, clock):
    solved(tmp_path / "out", config_of(tmp_path, 4, cluster__setups_per_chunk=6), Cluster(2, clock))
    config = config_of(tmp_path, 4, cluster__setups_per_chunk=8) | {"sparsity.lam": [0.3]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Builder, "_piece", lambda *_: pytest.fail("a chunk was split"))
        solved(tmp_path / "out", config, Cluster(2, clock))
    assert len(clock.calls) == 48


def test_the_chunks_after_a_gap_do_not_count_as_work(tmp_path):
    config = small(setups=12, schemes=["O-LSFD"], cluster__setups_per_chunk=3)

    def networks_to_draw():
        study = load_study([], [config])
        builder = Builder(Folder(tmp_path), study, Executor())
        return sizing.measure(study, builder, builder.kept).workloads["topology"].tasks

    assert networks_to_draw() == 12
    build(tmp_path, config)
    for first_chunk in (tmp_path / "default/topology.zarr").glob("*/0.*"):
        first_chunk.unlink()
    assert networks_to_draw() == 3


def test_a_file_that_only_one_piece_has_read_outdates_its_chunk(tmp_path, clock):
    reads = "    if stats.network.setup == 1:\n        open(%r).read()\n    time.nap"
    (tmp_path / "slow.py").write_text(SCHEME.replace("    time.nap", reads % str(tmp_path / "a")))
    config = config_of(tmp_path, 4, setups=4)
    (tmp_path / "a").write_text("first")
    builder = solved(tmp_path / "out", config, Cluster(2, clock))
    (weights,) = (spec for spec in builder.kept if spec.kind == "weights")
    builder.look_afresh()
    assert builder.published(weights)
    (tmp_path / "a").write_text("second")
    builder.look_afresh()
    assert not builder.published(weights)


def test_every_point_of_a_sweep_is_timed_early(tmp_path, clock):
    config = config_of(tmp_path, 4, setups=6) | {"sweep": {"network.aps": [4, 6, 8]}}
    solved(tmp_path / "out", config, Cluster(2, clock))
    assert clock.calls[:3] == [0, 0, 0] and len(clock.calls) == 18


def test_a_slow_value_of_a_parameter_is_not_cut_like_the_fast_ones(tmp_path, clock):
    config = config_of(tmp_path, 0, setups=10)
    config["sweep"] = {"parameters.nap_s": [0.001 * i for i in range(1, 7)] + [4]}
    cluster = Cluster(5, clock)
    solved(tmp_path / "out", config, cluster)
    assert cluster.now < 13  # three rounds of 4 s at the most, where one task would take 40 s


def test_after_a_kill_a_piece_builds_on_the_rows_that_it_reuses(tmp_path, clock):
    needing = '@cfpipe.scheme("After", needs=["Slow"])\ndef after(stats):\n'
    (tmp_path / "slow.py").write_text(SCHEME + needing + '    return stats.weights("Slow")\n')
    config, clock.kill_after = config_of(tmp_path, 4, setups=6), 3
    with pytest.raises((Killed, cfpipe.CfpipeError)):
        solved(tmp_path / "out", config, Cluster(1, clock))
    clock.kill_after = None
    solved(tmp_path / "out", config | {"schemes": ["Slow", "After"]}, Cluster(2, clock))
    assert sorted(clock.calls) == list(range(6))


def test_a_piece_gets_the_networks_that_another_point_has_in_chunks_of_one(tmp_path, clock):
    config = config_of(tmp_path, 4, setups=2) | {"sweep": {"realizations": [2000000, 32]}}
    tree = cfpipe.simulate(config)
    one, other = (point["uplink"].se for point in tree["default"].children.values())
    np.testing.assert_array_equal(one, other)  # MR takes no draws


SCRATCH = """
import time
import numpy as np
import cfpipe

@cfpipe.scheme("Through a file")
def through_a_file(stats):
    np.save("gain.npy", stats.network.gain)
    time.sleep(0.3)
    return np.load("gain.npy")

@cfpipe.scheme("Direct")
def direct(stats):
    return stats.network.gain
"""


def test_workers_take_turns_at_a_scratch_file(tmp_path):
    (tmp_path / "own.py").write_text(SCRATCH)
    keys = {"schemes": ["Through a file", "Direct"], "scheme_files": ["own.py"]}
    write_config(tmp_path, small(setups=8, combiners=["MR"], cluster__setups_per_chunk=1) | keys)
    run(tmp_path, "cfpipe", "run", "study.yaml", "--cores", "2", "--until", "solves")
    weights = xr.open_zarr(tmp_path / "results/study/default/weights.zarr")
    np.testing.assert_array_equal(weights["Through a file"], weights["Direct"])
