"""The `cfpipe` command."""

import argparse
import io
import os
import shlex
import sys
from pathlib import Path

from cfpipe import __version__
from cfpipe.core.errors import CfpipeError, InputError
from cfpipe.core.packaged import CONFIG_VARIABLE, WORKFLOW_ROOT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cfpipe", description="Simulate cell-free massive MIMO networks."
    )
    parser.add_argument("--version", action="version", version=f"cfpipe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="run a study; results go to ./results",
        description="Run a study; results go to ./results. Any other flag, after the config, goes "
        "to Snakemake: --dry-run, --config setups=10, --profile slurm, solver_figures.",
        allow_abbrev=False,
    )
    run.add_argument("config", type=Path, help="the study's YAML file")
    run.add_argument("-c", "--cores", default="all", help="the most cores to use (default: all)")
    init = commands.add_parser("init", help="write a commented config to start from")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), help="where to write it")
    check = commands.add_parser("check", help="validate a config, and print the size of its job")
    check.add_argument("config", type=Path, help="the study's YAML file")
    return parser


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal that takes only ASCII
    parser = _parser()
    arguments, others = parser.parse_known_args()
    if others and arguments.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    try:
        if arguments.command == "run":
            _run(arguments.config, arguments.cores, others)
        elif arguments.command == "init":
            _init(arguments.folder)
        else:
            _check(arguments.config)
    except (CfpipeError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


def _run(config: Path, cores: str, flags: list[str]) -> None:
    """Become Snakemake, so that signals and the exit status are its own."""
    flags = [
        part for f in flags for part in (f.split("=", 1) if f.startswith("--profile=") else [f])
    ]
    for i, flag in enumerate(flags[:-1]):
        packaged = WORKFLOW_ROOT / "workflow" / "profiles" / Path(flags[i + 1]).name
        if flag == "--profile" and not Path(flags[i + 1]).exists() and packaged.is_dir():
            flags[i + 1] = str(packaged)
    snakemake = [sys.executable, "-P", "-m", "snakemake", *flags]
    command = [*snakemake, "--snakefile", str(WORKFLOW_ROOT / "Snakefile"), "--cores", cores]
    os.execve(sys.executable, command, os.environ | {CONFIG_VARIABLE: str(config.absolute())})


def _init(folder: Path) -> None:
    path = folder / "config.yaml"
    if path.exists():
        raise InputError(f"{path} exists; choose another folder, or remove it")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes((WORKFLOW_ROOT / "config" / "template.yaml").read_bytes())
    print(f"Wrote {path}. Edit it, then run: cfpipe run {shlex.quote(str(path))}")


def _check(config: Path) -> None:
    from cfpipe.driver.run import Run
    from cfpipe.pipeline.sizing import in_units
    from cfpipe.pipeline.study import load_study

    study = load_study([config])
    run = Run(study, Path("results") / study.name, cores=1)
    run.check_fit()
    first, size = study.points[0].model, run.size
    lines = {
        "points": len(study.points),
        "first": f"{first.network.aps} APs × {first.network.antennas} antennas, "
        f"{first.network.ues} UEs, {first.frame.pilots} pilots, {first.realizations} realizations",
        "schemes": ", ".join(first.schemes or ()),
        "networks": size.networks,
        "solves": size.solves,
        "memory": f"about {in_units(size.worker_bytes)} per worker",
        "disk": f"at most about {in_units(size.disk_bytes)} more, in results/{study.name}",
    }
    print(f"{config} is valid.", *(f"{name:9}{value}" for name, value in lines.items()), sep="\n")
