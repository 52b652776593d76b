"""TLS under OpenSSL 3.5 and later, which conda's Python has. .ci/conda runs these there."""

import ssl

import pytest
from helpers import TINY, run, write_config

pytestmark = pytest.mark.skipif(
    ssl.OPENSSL_VERSION_INFO < (3, 5), reason="needs OpenSSL 3.5 or later; run: .ci/conda"
)

#: Each task waits until every worker has had one, so a worker that is lost cannot go unseen.
ON_EVERY_WORKER = """
import os, pathlib, time
import cfpipe

@cfpipe.association("Meeting")
def meeting(network, workers=1):
    here = pathlib.Path(__file__).parent
    (here / f"worker.{os.getpid()}").touch()
    deadline = time.monotonic() + 20
    while len(list(here.glob("worker.*"))) < workers and time.monotonic() < deadline:
        time.sleep(0.05)
    return network.gain > 0
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_no_worker_is_lost_in_ten_starts(tmp_path, workers):
    config = TINY | {
        "setups": 4,
        "scheme_files": ["meeting.py"],
        "access.association": "Meeting",
        "parameters.workers": workers,
        "cluster.setups_per_chunk": 1,
    }
    for start in range(10):
        folder = write_config(tmp_path / str(start), config).parent
        (folder / "meeting.py").write_text(ON_EVERY_WORKER)
        until = ["--until", "statistics"] if start else []  # the first is a whole study
        said = run(folder, "cfpipe", "run", "study.yaml", "--cores", str(workers), *until).stderr
        assert f"for {workers} local workers" in said and "local worker " not in said, said
        assert len(list(folder.glob("worker.*"))) == workers
    assert (tmp_path / "0/results/study/report.html").exists()
