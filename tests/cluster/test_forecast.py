"""The time left, against runs whose true length is known, on a clock that the tests turn."""

import time
from types import SimpleNamespace

import numba
import pytest

import cfpipe.core.compiling  # noqa: F401  (which listens to Numba)
from cfpipe.cluster import forecast, watch
from cfpipe.cluster.forecast import Step, Timing, Workload
from cfpipe.cluster.progress import Progress
from cfpipe.config.cluster import Cluster
from cfpipe.core import activity

OURS, USERS = Step("statistics", "L-MMSE all"), Step("solves", "Mine", variant="small")


@pytest.fixture
def now(monkeypatch):
    now = [time.monotonic()]
    for module in forecast, watch:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return now


def progress_of(workers, stage, **ahead):
    progress = Progress()
    progress.workers, progress.stage, progress.forecast.ahead = workers, stage, ahead
    return progress


def finish(progress, step, nominal_s, measured_s):
    progress.forecast.begin("task", {step: nominal_s})
    progress.forecast.learn({step: Timing(nominal_s, measured_s)})
    progress.forecast.end("task")


def test_a_users_scheme_gives_no_time_left_until_it_is_timed(now):
    progress = progress_of(
        workers=4,
        stage="statistics",
        statistics=Workload({OURS: 100}, tasks=100),
        solves=Workload({USERS: 0.1}, tasks=100),
    )
    assert progress.outlook() == "starting"
    finish(progress, OURS, 20, 40)
    assert progress.outlook() == "about 40 s more of statistics"
    finish(progress, OURS, 80, 160)
    progress.stage = "solves"
    assert progress.outlook() == "solves"
    finish(progress, USERS, 0.004, 4 * 30)  # four networks of 30 s, and 96 to come
    assert progress.outlook() == "about 12 min left"


def test_a_time_left_that_would_rest_mostly_on_formulas_is_not_shown(now):
    search = Step("solves", "A-LSFD")
    progress = progress_of(
        workers=1,
        stage="statistics",
        statistics=Workload({OURS: 11}, tasks=11),
        solves=Workload({search: 101}, tasks=101),
    )
    finish(progress, OURS, 1, 1)
    assert progress.outlook() == "about 10 s more of statistics"
    finish(progress, OURS, 10, 10)
    finish(progress, search, 1, 0.2)
    assert progress.outlook() == "about 20 s left"


def test_one_size_does_not_stand_for_another(now):
    large = USERS._replace(variant="large")
    progress = progress_of(2, "solves", solves=Workload({USERS: 1, large: 10}, tasks=20))
    finish(progress, USERS, 0.1, 4)
    assert progress.outlook() == "solves"
    finish(progress, large, 1, 4)
    assert progress.outlook() == "about 36 s left"


def test_a_step_that_was_slow_where_it_had_little_work_does_not_inflate_the_rest(now):
    little = OURS._replace(scale=-2)
    progress = progress_of(1, "statistics", statistics=Workload({little: 0.01, OURS: 60}, tasks=9))
    finish(progress, little, 0.01, 0.1)
    assert progress.forecast.time_left_s(["statistics"], workers=1) == pytest.approx(60, rel=0.05)


def test_workers_without_a_task_do_not_help_and_a_running_task_counts_down(now):
    progress = progress_of(32, "statistics", statistics=Workload({OURS: 121}, tasks=2))
    finish(progress, OURS, 1, 1)
    assert progress.outlook() == "about 60 s left"
    for task in 1, 2:
        progress.forecast.begin(task, {OURS: 60})
    now[0] += 40
    assert progress.outlook() == "about 20 s left"
    now[0] += 100  # long overdue, so it is not about to end
    assert progress.outlook() == "about 80 s left"


def test_a_task_that_has_waited_for_the_compiler_is_not_overdue(now):
    progress = progress_of(1, "statistics", statistics=Workload({OURS: 21}, tasks=2))
    finish(progress, OURS, 1, 1)
    progress.forecast.begin("task", {OURS: 20})
    progress.set_compiling(True)
    now[0] += 100
    progress.set_compiling(False)
    now[0] += 2
    assert progress.outlook() == "about 18 s left"


def test_a_slow_machine_stretches_the_stages_to_come_and_their_serial_part(now):
    progress = progress_of(
        workers=4,
        stage="statistics",
        statistics=Workload({OURS: 100}, tasks=100),
        evaluation=Workload({Step("evaluation", "O-LSFD"): 40}, tasks=100, serial_s=5),
    )
    finish(progress, OURS, 100, 300)
    left_s = progress.forecast.time_left_s(["evaluation"], workers=4)
    assert left_s == pytest.approx(3 * (40 / 4 + 5), rel=0.02)


def test_a_block_that_compiles_is_not_stuck_and_its_time_does_not_count(tmp_path, now):
    said, progress = [], progress_of(1, "solves", solves=Workload({OURS: 11}, tasks=11))
    progress.say, watcher, seen = said.append, watch.Watch(Cluster()), []
    finish(progress, OURS, 1, 1)

    def wait(seconds):
        for _ in range(seconds):
            now[0] += 1
            watcher.see_tasks([tmp_path / "note"], progress)
        seen.append(progress.outlook())

    def twice(x):
        return 2 * x

    @numba.extending.overload(twice)
    def _slow_to_compile(x):
        wait(100)
        time.sleep(0.2)
        return lambda x: 2 * x

    with activity.noted_in(tmp_path / "note"), activity.running("the scheme Mine"):
        began, began_working = time.perf_counter(), activity.work_clock()
        assert numba.njit(lambda x: twice(x))(2) == 4
        uncounted_s = time.perf_counter() - began - (activity.work_clock() - began_working)
        wait(20)
        assert uncounted_s >= 0.2 and seen[0] == "compiling"
        assert seen[-1] == "solves", "ten seconds may be less than the next compilation"
        assert [line.partition(",")[0] for line in said] == ["compiling"]
        wait(20)
    assert said[1].startswith("the scheme Mine has not returned in 3")
