"""A site table that holds several networks, such as the same users at each step in time."""

import itertools
import re

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Ints
from cfpipe.core.errors import InputError
from cfpipe.inputs.headings import Role, heading, same_name
from cfpipe.inputs.sheets import numbered
from cfpipe.inputs.tables import Positions

_STEP_WORDS = (
    r"t|time.*|step|frame|epoch|snapshot|slot|tick|setup|drop|network|reali[sz]ation|trial|run"
    r"|iteration|episode|sample|seed"
)


def rows_by_setup(table: Positions, keys: Deployment, where: str) -> Ints | None:
    """The table's rows as (setup, site), if it has values in the config's `setup_column`."""
    found = [cells for title, cells in table.columns.items() if same_name(title, keys.setup_column)]
    if not found or set(found[0]) == {""}:  # as for the APs, in a table that has the UEs too
        return None
    labels = found[0]
    if "" in labels:
        raise InputError(f"{where}: site {labels.index('') + 1} has no {keys.setup_column}; add it")
    setup = np.array(numbered(labels))
    counts = np.bincount(setup)
    if counts.min() < counts.max():
        few, many = (labels[np.argmax(setup == i)] for i in (counts.argmin(), counts.argmax()))
        raise InputError(
            f"{where}: has {counts.min()} rows where {keys.setup_column} is {few}, and "
            f"{counts.max()} where it is {many}; give every network as many"
        )
    return np.argsort(setup, kind="stable").reshape(len(counts), -1)


def several_setups_warning(table: Positions, role: Role) -> list[str]:
    if not (titles := setup_candidates(table, role)):
        return []
    rows, steps = len(table.values), len(set(table.columns[titles[0]]))
    return [
        f"its {rows} rows are read as {rows} {role.upper()}s of one network, but may be {steps} "
        f"networks or steps in time; set network.setup_column to {' or '.join(titles)}, or to false"
    ]


def setup_candidates(table: Positions, role: Role) -> list[str]:
    """The columns that may tell networks apart, the likeliest first."""
    rows = len(table.values)
    groups = {title: np.array(numbered(cells)) for title, cells in table.columns.items()}
    groups = {title: x for title, x in groups.items() if 2 <= x.max() + 1 <= rows / 2}
    named = []
    for title, group in groups.items():
        is_even = np.ptp(np.bincount(group)) == 0  # users may come and go, but APs do not
        words = heading(title).affix
        if any(re.fullmatch(_STEP_WORDS, word) for word in words) and (is_even or role == "ue"):
            named.append(title)
    # Whatever they are called: two columns with each pair of their values once, as a site's number
    # and a step have. The sectors of a site, and the rows and columns of a grid, do not move.
    crossed = []
    for one, other in itertools.combinations(list(groups)[:50], 2):
        pairs = set(zip(groups[one], groups[other], strict=True))
        each_once = len(pairs) == rows == (groups[one].max() + 1) * (groups[other].max() + 1)
        if each_once and _moves(table, groups[one]) and _moves(table, groups[other]):
            crossed += [one, other]
    return named or list(dict.fromkeys(crossed))


def _moves(table: Positions, group: Ints) -> bool:
    """Whether x and y both change among the rows of some group."""
    first = np.unique(group, return_index=True)[1]
    return bool((table.values != table.values[first[group]]).any(axis=0).all())
