"""Under Wine, a study is killed, resumes, and gives Linux's numbers. .ci/wine runs this."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import cfpipe

CONFIG = """
setups: 4
realizations: 64
network: {aps: 8, antennas: 2, side_m: 250}
frame: {pilots: 2}
sparsity: {lam: [0.01, 0.1], gamma: [0]}
schemes: [O-LSFD, S-LSFD, Gated, FPA]
scheme_files: [mine.py]
access: {association: Within}
cluster: {setups_per_chunk: 1}
scenarios: {a-1.5 b+: {}}
sweep: {network.ues: [4, 5]}
"""
BLOCKS = """
import pathlib, time
import cfpipe

@cfpipe.association("Within")
def within(network):
    return network.gain >= network.gain.max(axis=0) / 10

@cfpipe.scheme("Gated")
def gated(stats):
    here = pathlib.Path(__file__).parent
    while stats.network.setup == 3 and (here / "hold").exists():
        (here / "waiting").touch()
        time.sleep(0.1)
    return stats.network.serves
"""


def main() -> None:
    command = ["wine", sys.argv[1], "-c", "from cfpipe.cli import main; main()"]
    command += ["run", "study.yaml", "--cores", "2"]
    # Python under Wine starts only with its output in a pipe.
    piped = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, text in {"study.yaml": CONFIG, "mine.py": BLOCKS, "hold": ""}.items():
            (folder / name).write_text(text)
        first, deadline = subprocess.Popen(command, cwd=folder, **piped), time.monotonic() + 600
        while first.poll() is None and time.monotonic() < deadline:
            if (folder / "waiting").exists() and any(folder.glob("**/stores/*/Gated/[0-9]*")):
                break
            time.sleep(0.2)
        subprocess.run(["wineserver", "-k"], check=False)  # the processes of this prefix alone
        said = first.communicate()[0].decode(errors="replace")
        assert (folder / "waiting").exists(), said
        (folder / "hold").unlink()
        second = subprocess.run(command, cwd=folder, timeout=600, **piped)
        assert second.returncode == 0, second.stdout.decode(errors="replace")
        work = json.loads((folder / "results/study/logs/work.json").read_text())
        assert "statistics" not in work and work["solves"]["computed"]["Gated"] < 8, work
        windows = cfpipe.open_results(folder / "results/study")
        for node in cfpipe.simulate(folder / "study.yaml").leaves:
            theirs = windows[node.path].to_dataset()
            xr.testing.assert_allclose(node.to_dataset(), theirs, rtol=1e-6, atol=1e-9)
    print("Under Wine, the study resumed after a kill and gave Linux's numbers.")


if __name__ == "__main__":
    main()
