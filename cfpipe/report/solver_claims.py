"""The claims of Figures 8 and 9, tested on the paper's algorithms. They have no intervals."""

import csv
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfpipe.report.claims import Rule, claim_row

if TYPE_CHECKING:
    from cfpipe.report.convergence import Trace

#: In the folder of the figures.
SOLVER_CLAIMS = "solver_claims.csv"


def solver_claim_rows(traces: "dict[str, list[dict[str, Trace]]]") -> list[dict[str, Any]]:
    """On the random problem, as in the paper."""
    from cfpipe.report.convergence import PAPER_ACCURACY, SETTINGS

    runs = dict(zip(SETTINGS, traces["Random"], strict=True))
    paper = {setting: run["Algorithms 1–3"] for setting, run in runs.items()}
    steps = {
        setting: min(x.iterations[x.accuracy <= PAPER_ACCURACY], default=math.inf)
        for setting, x in paper.items()
    }
    lead = {setting: runs[setting]["CVXPY"].seconds / x.seconds for setting, x in paper.items()}
    small, large = SETTINGS[0], SETTINGS[-1]
    claims = [
        (
            8,
            "the final relative error of the objective, at the worst setting",
            Rule("1e-4", high=PAPER_ACCURACY),
            max(x.accuracy[-1] for x in paper.values()),
        ),
        (
            8,
            f"iterations to 1e-4 at gamma=0, lam={large[0]:g} over lam={small[0]:g}",
            Rule("below 1", high=1),
            steps[large[0], 0] / steps[small],
        ),
        (
            9,
            "time to 1e-4, CVXPY over the algorithms, at the worst setting",
            Rule("well above 1", low=2),
            min(lead.values()),
        ),
        (
            9,
            "that ratio at the smallest lam and gamma, over it at the largest",
            Rule("above 1", low=1),
            lead[small] / lead[large],
        ),
    ]
    return [claim_row(figure, text, rule, float(value)) for figure, text, rule, value in claims]


def read_claims(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="", encoding="utf-8") as file:
        return [
            row
            | {"figure": int(row["figure"])}
            | {key: float(row[key]) for key in ("ours", "ci_low", "ci_high")}
            for row in csv.DictReader(file)
        ]
