"""A run on a mock queue, whose workers die at the worst moment, and whose jobs are held."""

import socket

import mock_queue
import pytest
from helpers import TINY, build, chunks, run, write_config

TARGET = "results/study/default/uplink.zarr"
CLUSTER = {"interface": "lo", "cores": 1, "jobs": 1, "memory": "2GB", "setups_per_chunk": 1}

#: The first worker that is about to hand over a result ends its job.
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
        distributed.get_worker().log_event = die
    return stats.network.serves
"""


def queued(folder, config, kind, held=0, site=None, **cluster):
    write_config(folder, config | {"cluster": CLUSTER | {"kind": kind} | cluster})
    environment = mock_queue.install(folder / "queue") | {"MOCK_HELD": str(held)}
    write_config(folder / "site", {"jobqueue": {kind: site or {}}}, "jobqueue.yaml")
    environment["DASK_CONFIG"] = str(folder / "site")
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


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.mark.slow
def test_a_sites_interface_scheduler_options_and_worker_arguments_are_used(tmp_path):
    port = free_port()
    site = {
        "interface": "lo",
        "scheduler-options": {"port": port, "dashboard_address": "127.0.0.1:0"},
        "worker-extra-args": [f"--pid-file {tmp_path}/worker.pid"],
    }
    done = queued(tmp_path, TINY, "slurm", site=site, interface=None)
    assert done.returncode == 0, done.stderr
    assert f"scheduler at tls://127.0.0.1:{port}," in done.stderr
    assert "submitted slurm job 1\n" in done.stderr  # and not the 3 of the greeting
    assert "--pid-file" in (tmp_path / "results/study/logs/job-1.job").read_text()


@pytest.mark.slow
def test_workers_that_cannot_reach_the_scheduler_say_so(tmp_path):
    with socket.socket() as closed:  # bound, so that nothing else listens there
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        site = {"scheduler-options": {"contact_address": address}}
        done = queued(tmp_path, TINY, "slurm", site=site)
    error = done.stderr.partition("error:")[2]
    assert done.returncode and f"cannot reach the scheduler at tls://{address}" in error
    assert "cluster.interface" in error


@pytest.mark.slow
def test_resources_on_the_command_line_leave_the_slurm_profile_in_force(tmp_path):
    write_config(tmp_path, TINY | {"cluster": CLUSTER})
    environment = mock_queue.install(tmp_path / "queue")
    flags = "--profile", "slurm", "--until", "topology", "--resources", "mem_mb=4000"
    said = run(tmp_path, "cfpipe", "run", "study.yaml", *flags, env=environment).stderr
    assert "submitted slurm job 1" in said and "local workers" not in said


@pytest.mark.slow
def test_an_executor_plugin_is_refused_until_the_study_says_where_to_compute(tmp_path):
    write_config(tmp_path, TINY)
    site = {"executor": "cluster-generic", "cluster-generic-submit-cmd": "echo 1 #", "jobs": 2}
    write_config(tmp_path / "site", site, "config.yaml")
    command = "cfpipe", "run", "study.yaml", "--profile", "site", "--until", "topology"
    done = run(tmp_path, *command, check=False)
    assert done.returncode and "would be computed on this node; set cluster.kind" in done.stderr
    assert "local workers" not in done.stderr
    assert "local workers" in run(tmp_path, *command, "--config", "cluster.kind=local").stderr
