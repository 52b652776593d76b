"""A site table that holds several networks, such as the same users at each step in time."""

import itertools
import re

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Ints
from cfpipe.core.errors import InputError
from cfpipe.inputs.headings import Role, heading, role_of, same_name
from cfpipe.inputs.sheets import numbered
from cfpipe.inputs.tables import Positions

_STEP_WORDS = (
    r"t|time(stamp|step)?|date(time)?|zeit|sec(onds?)?|step|frame|epoch|snapshot|slot|tick|setup"
    r"|drop|reali[sz]ation|trial|run|iteration|episode|sample|seed"
)
#: Words that may stand beside those in a heading.
_FILLER = {"s", "ms", "id", "index", "idx", "no", "nr", "number", "utc"}
#: Sites that are numbered within these are still one network.
_PLACES = r"(?i)floor|level|storey|building|room|zone|cell|cluster"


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
    rows, sites = len(table.values), f"{role.upper()}s"
    read = f"its {rows} rows are read as {rows} {sites} of one network"
    if titles := setup_candidates(table, role):
        steps = len(set(table.columns[titles[0]]))
        return [
            f"{read}, but may be {steps} networks or steps in time; "
            f"set network.setup_column to {' or '.join(titles)}, or to false"
        ]
    for title, cells in table.columns.items():
        names_ues = role == "ue" == role_of(re.sub(r"(?i)\W?_?(id|name)$", "", title))
        if (
            names_ues
            and 2 < len(set(cells)) <= rows / 2
            and _moves(table, np.array(numbered(cells)))
        ):
            return [
                f"{read}, but its column {title} names only {len(set(cells))}; name a column that "
                "numbers the steps in network.setup_column, or set that to false"
            ]
    return []


def setup_candidates(table: Positions, role: Role) -> list[str]:
    """The columns that may tell networks apart, the likeliest first."""
    rows = len(table.values)
    groups = {title: np.array(numbered(cells)) for title, cells in table.columns.items()}
    groups = {title: x for title, x in groups.items() if 2 <= x.max() + 1 <= rows / 2}
    named = []
    for title, group in groups.items():
        is_even = np.ptp(np.bincount(group)) == 0  # users may come and go, but APs do not
        words = heading(title).affix - _FILLER
        if (
            words
            and all(re.fullmatch(_STEP_WORDS, word) for word in words)
            and (is_even or role == "ue")
        ):
            named.append(title)
    # Whatever they are called: two columns with each pair of their values once, as a site's number
    # and a step have. The sectors of a site, and the rows and columns of a grid, do not move.
    crossed = []
    titles = [title for title in groups if not re.search(_PLACES, title)]
    for one, other in itertools.combinations(titles[:50], 2):
        pairs = set(zip(groups[one], groups[other], strict=True))
        each_once = len(pairs) == rows == (groups[one].max() + 1) * (groups[other].max() + 1)
        if each_once and _moves(table, groups[one]) and _moves(table, groups[other]):
            crossed += [one, other]
    return named or list(dict.fromkeys(crossed))


def _moves(table: Positions, group: Ints) -> bool:
    """Whether x and y both change among the rows of some group."""
    first = np.unique(group, return_index=True)[1]
    return bool((table.values != table.values[first[group]]).any(axis=0).all())
