"""Studies through a real Grid Engine, which .ci/with-sge starts in namespaces of its own."""

import os
import subprocess

import pytest
from helpers import TINY, background, build, chunks, run, wait_for, write_config

pytestmark = pytest.mark.skipif(
    "CFPIPE_TEST_SGE" not in os.environ,
    reason="needs a throw-away Grid Engine; run: .ci/with-sge pytest tests/cluster/test_sge.py",
)

CLUSTER = {"kind": "sge", "interface": "lo", "cores": 2, "memory": "2GB", "jobs": 2}


@pytest.fixture(autouse=True)
def the_queue_is_empty_afterwards():
    yield
    wait_for(lambda: not subprocess.check_output(["qstat"]), 30)


def test_results_equal_a_local_run(tmp_path):
    config = TINY | {"setups": 6, "cluster.setups_per_chunk": 1}
    folder = write_config(tmp_path / "a folder", config | {"cluster": CLUSTER}).parent
    said = run(folder, "cfpipe", "run", "study.yaml").stderr
    assert said.count("submitted sge job") == 2 and "local workers" not in said
    build(tmp_path / "local", config)
    assert chunks(folder / "results/study") == chunks(tmp_path / "local")


def test_a_job_with_more_cores_than_any_node_ends_the_run(tmp_path):
    write_config(tmp_path, TINY | {"cluster": CLUSTER | {"cores": 16, "memory": "16GB"}})
    done = run(tmp_path, "cfpipe", "run", "study.yaml", check=False)
    assert done.returncode and "can never start" in done.stderr
    assert 'cannot run in PE "smp"' in done.stderr


def test_a_job_that_waits_for_free_memory_says_so_and_goes_on_waiting(tmp_path):
    write_config(tmp_path, TINY | {"cluster": CLUSTER | {"cores": 1, "memory": "900TB"}})
    with background(tmp_path, "cfpipe", "run", "study.yaml") as job:
        wait_for(lambda: job.output.count("offers only hl:mem_free") > 1, 60)
        job.process.terminate()
        job.wait()
    assert "never" not in job.output
