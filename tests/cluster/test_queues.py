"""A run on a mock queue, whose workers die at the worst moment, and whose jobs are held."""

import mock_queue
import pytest
from helpers import TINY, build, chunks, run, write_config

TARGET = "results/study/default/uplink.zarr"
CLUSTER = {"interface": "lo", "cores": 1, "jobs": 1, "memory": "2GB", "setups_per_chunk": 1}

#: A result is sent only when it is fetched. The first worker that is asked for one ends its job.
FATAL_HAND_OVER = """
import os, pathlib, signal
import distributed
import cfpipe

died = pathlib.Path(__file__).with_name("died")

def die(*_, **__):
    died.touch()
    os.killpg(0, signal.SIGKILL)

@cfpipe.scheme("Fatal")
def fatal(stats):
    if "MOCK_QUEUE" in os.environ and not died.exists():
        distributed.get_worker().handlers["get_data"] = die
    return stats.network.serves
"""


def queued(folder, config, kind, held=0, **cluster):
    write_config(folder, config | {"cluster": CLUSTER | {"kind": kind} | cluster})
    environment = mock_queue.install(folder / "queue") | {"MOCK_HELD": str(held)}
    environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "8s"  # for a dead worker, not 30
    done = run(folder, "cfpipe", "run", "study.yaml", TARGET, env=environment, check=False)
    assert not mock_queue.running(folder / "queue")
    return done


def assert_same_bits(folder, config):
    build(folder / "local", config | {"cluster.setups_per_chunk": 1})
    assert chunks(folder / "results/study") == chunks(folder / "local")


@pytest.mark.slow
def test_the_only_worker_dies_between_finishing_a_task_and_handing_it_over(tmp_path):
    (tmp_path / "fatal.py").write_text(FATAL_HAND_OVER)
    config = TINY | {"schemes": ["Fatal"], "scheme_files": [str(tmp_path / "fatal.py")]}
    done = queued(tmp_path, config, "slurm")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "died").exists()
    assert "job 1 has ended; replacing it" in done.stderr
    assert_same_bits(tmp_path, config)


@pytest.mark.slow
def test_a_held_htcondor_job_is_replaced_and_its_prologue_is_a_script(tmp_path):
    prologue = ["# a comment", f"[[ -d / ]] && echo $(echo ran) > {tmp_path}/prologue"]
    done = queued(tmp_path, TINY, "htcondor", held=1, prologue=prologue)
    assert done.returncode == 0, done.stderr
    assert "job 1.0 is held (1.0 5 Job has gone over memory limit); replacing it" in done.stderr
    assert (tmp_path / "prologue").read_text() == "ran\n"
    assert_same_bits(tmp_path, TINY)


@pytest.mark.slow
def test_jobs_that_are_always_held_end_the_run_with_the_reason(tmp_path):
    done = queued(tmp_path, TINY, "htcondor", held=99)
    assert done.returncode != 0
    assert "3 jobs ended before a worker connected" in done.stderr
    assert "gone over memory limit" in done.stderr.partition("error:")[2]
