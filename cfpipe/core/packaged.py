"""Where the Snakefile, the rules, the profiles and the example configs are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
#: A wheel carries them inside the package. In a clone they are beside it.
WORKFLOW_ROOT = _PACKAGE / "_workflow" if (_PACKAGE / "_workflow").is_dir() else _PACKAGE.parent
#: `cfpipe run` passes its config this way, because Snakemake's own reader takes only UTF-8.
CONFIG_VARIABLE = "CFPIPE_CONFIG"
#: The Slurm profile names its queue this way. Any setting of Snakemake's could be replaced by a
#: flag, and the study would then run on the login node.
QUEUE_VARIABLE = "CFPIPE_QUEUE"
