"""What cfpipe's profiles do before Snakemake reads its flags, and long before the Snakefile."""

import inspect
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from cfpipe.cluster.process import collect_rarely, start_worker_server
from cfpipe.core.packaged import QUEUE_VARIABLE
from cfpipe.core.system import use_a_writable_cache

_NO_WORK = {"-n", "--dry-run", "--dryrun", "--dag", "--summary", "--touch", "--profile", "--report"}
_NEW_WORK = {"--config", "-C", "-F", "-f", "-R"}


def prepare_snakemake() -> None:
    """Begin the workers' imports beside Snakemake's own, and let --config take dotted keys."""
    use_a_writable_cache()
    collect_rarely()
    if _NO_WORK.isdisjoint(sys.argv) and not _looks_finished():
        start_worker_server()
    if any(re.match(r"[\w-]+\.[\w.]+=", word) for word in sys.argv):
        _allow_dotted_keys()


def _looks_finished() -> bool:
    """Whether a run has ended here since any file was edited, here or beside the config.

    Then there is probably nothing to do, and the workers' imports would only slow this process.
    If that is wrong, they begin a second or two later.
    """
    if any(word.startswith(("--config=", "--force")) or word in _NEW_WORK for word in sys.argv):
        return False
    with suppress(OSError):
        ended = [page.stat().st_mtime for page in Path("results").glob("*/report.html")]
        folders = {Path(), *(Path(word).parent for word in sys.argv[1:] if os.path.isfile(word))}
        files = (file for folder in folders for file in folder.iterdir() if file.is_file())
        edited = [file.stat().st_mtime for file in files if file.suffix in (".py", ".yaml", ".yml")]
        return max(ended, default=0) > max(edited, default=0)
    return False


def use_queue(kind: str) -> None:
    """Send the studies that name no queue of their own to this one."""
    os.environ[QUEUE_VARIABLE] = kind


def _allow_dotted_keys() -> None:
    """Snakemake refuses them before it reads any Snakefile, which reads them again as typed."""
    from snakemake import cli

    usual = getattr(cli, "parse_config", None)
    if usual is not None and list(inspect.signature(usual).parameters) == ["entries"]:
        cli.parse_config = lambda entries: usual(
            [x for x in entries or () if "." not in x.split("=")[0]]
        )
