import pytest
from helpers import run, write_config

import cfpipe


def test_version(tmp_path):
    assert run(tmp_path, "cfpipe", "--version").stdout == f"cfpipe {cfpipe.__version__}\n"


def test_init_writes_a_config_that_checks_and_never_overwrites(tmp_path):
    run(tmp_path, "cfpipe", "init", "new study")
    printed = run(tmp_path, "cfpipe", "check", "new study/config.yaml").stdout
    assert "networks 20\n" in printed
    assert f"solves   {20 * 2 * 2 * 12}\n" in printed
    assert not (tmp_path / "results").exists()
    (tmp_path / "new study/config.yaml").write_text("seed: 5")
    assert run(tmp_path, "cfpipe", "init", "new study", check=False).returncode == 2
    assert (tmp_path / "new study/config.yaml").read_text() == "seed: 5"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"network": {"aps": 10000, "ues": 2000, "antennas": 256}}, "TB of memory, and there is"),
        ({"setups": 10**6, "network": {"aps": 400, "ues": 200}}, "TB of disk, and there is"),
        ({"cluster": {"kind": "slurm", "memory": "1GB"}}, "raise cluster.memory"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_the_estimate(tmp_path, config, message):
    write_config(tmp_path, config)
    done = run(tmp_path, "cfpipe", "run", "study.yaml", check=False)
    assert done.returncode != 0
    assert message in done.stderr
    assert not (tmp_path / "results").exists()
