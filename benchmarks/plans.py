"""Plans beside simple rules, and beside the best set of APs: python -m benchmarks.plans [SETUPS]"""

import itertools
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cfpipe
from benchmarks.speed import moments_afresh
from benchmarks.timing import duration, print_machine, print_table, race
from cfpipe.core.randomness import Stream
from cfpipe.metrics.measures import TARGET_TOLERANCE
from cfpipe.schemes.planned import planner, targeted_lsfd
from cfpipe.solvers.planning import Plan, Planner

COMBINER = "L-MMSE+R"
BASE = {"preset": "textbook", "combiners": [COMBINER], "realizations": 2000}
CASES: dict[str, dict[str, Any]] = {
    "paper": BASE | {"targets.share": 0.98},
    "o-ran-8": BASE | {"targets": {"se": 2, "share": 0.95}, "power_model.name": "o-ran-8"},
}
_SMALL = {"network": {"aps": 8, "ues": 4, "side_m": 220}, "frame.pilots": 2}
_RULE_DRAWS = 512


def strongest(rule: Planner, full: Plan) -> Plan:
    """The least n for which each UE's n strongest APs meet the targets, with balanced powers."""
    rank = np.argsort(np.argsort(-rule.channels.network.gain, axis=0), axis=0)
    for n in range(1, len(rank)):
        if (plan := rule.assess(rank < n, full.power_mw)).margin >= 1:
            return plan
    return full


def weakest_off(rule: Planner, plan: Plan) -> Plan:
    """Each AP in turn sleeps if the targets allow it, from the least share of the UEs' gains up."""
    gain = rule.channels.network.gain
    for ap in np.argsort((gain / gain.sum(axis=0)).sum(axis=1)):
        serves = plan.serves & (np.arange(len(gain)) != ap)[:, None]
        if (fewer := rule.assess(serves, plan.power_mw)).margin >= 1:
            plan = fewer
    return plan


def _measures(se: Any, target_se: Any, watts: Any, ee: Any, awake: Any, links: Any) -> list[float]:
    met = np.mean(np.asarray(se) >= np.asarray(target_se) - TARGET_TOLERANCE)
    return [100 * met, *(float(np.mean(x)) for x in (watts, ee, awake, links))]


def rule_measures(config: dict[str, Any], setup: int, target_se: Any) -> list[list[float]]:
    stats = cfpipe.network_statistics(config, setup, COMBINER)
    net, found = cfpipe.Evaluator(config, setup, COMBINER), []
    rule, full = planner(stats, "uplink", _RULE_DRAWS, Stream.SEARCH).start()
    for plan in strongest(rule, full), weakest_off(rule, full):
        got = net.uplink(serves=plan.serves, power_mw=plan.power_mw)
        counts = got.metrics["active_aps"], got.metrics["aps_per_ue"]
        found.append(_measures(got.se, target_se, got.power_w, got.ee, *counts))
    return found


def case_rows(name: str, setups: int) -> Iterator[list[str]]:
    """Every method is scored on draws that no search saw."""
    config, found = CASES[name] | {"setups": setups}, {}
    results = cfpipe.simulate(config | {"schemes": ["O-LSFD", "T-LSFD", "V-LSFP", "T-LSFP"]})
    for link in "downlink", "uplink":
        store = results["default"][link].dataset.isel(combiner=0, lam=0, gamma=0)
        target_se = store.target_se.values[1]
        for scheme in store.scheme.values:
            own = store.sel(scheme=scheme)
            watts, counts = own.power_w.sum("component"), (own.active_aps, own.aps_per_ue)
            found[scheme] = _measures(own.se, target_se, watts, own.ee, *counts)
    rules = np.mean([rule_measures(config, i, target_se[i]) for i in range(setups)], axis=0)
    found |= {"the strongest n APs": rules[0], "the weakest APs off": rules[1]}
    for method, (met, watts, ee, awake, links) in found.items():
        shown = f"{met:.1f}%", f"{watts:.0f}", f"{ee:.2f}", f"{awake:.1f}", f"{links:.1f}"
        yield [name, method, *shown]


def extra_aps(setup: int) -> int:
    """How many more a small network's plan has awake than the best of all the sets of APs."""
    stats = cfpipe.network_statistics(CASES["o-ran-8"] | _SMALL, setup, COMBINER)
    rule, full = planner(stats, "uplink", 1024, Stream.CHECK).start()
    aps, planned = np.arange(len(full.serves)), targeted_lsfd(stats).weights.any(axis=1).sum()
    for count in range(1, len(aps)):
        for awake in itertools.combinations(aps, count):
            serves = full.serves & np.isin(aps, awake)[:, None]
            if rule.assess(serves, full.power_mw, rounds=5).margin >= 1:
                return int(planned - count)
    return int(planned - len(aps))


def time_rows() -> Iterator[list[str]]:
    for name, config in CASES.items():
        seconds = np.zeros(2)
        for setup in range(5):
            stats = cfpipe.network_statistics(config | {"realizations": 1000}, setup, COMBINER)
            work = partial(targeted_lsfd, stats), partial(moments_afresh, stats.channels)
            seconds += [*race(dict(enumerate(work)), rounds=3).values()]
        yield [name, *map(duration, seconds / 5), f"{seconds[0] / seconds[1]:.0f}×"]


def main() -> None:
    print_machine()
    setups = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    with threadpool_limits(1):
        header = "model", "method", "targets met", "W", "Mbit/J", "APs awake", "APs per UE"
        print_table(header, (each for name in CASES for each in case_rows(name, setups)))
        extra, counts = np.unique([extra_aps(x) for x in range(setups)], return_counts=True)
        print_table(("APs awake beyond the best set", "networks"), zip(extra, counts, strict=True))
        print_table(("model", "a plan", "L-MMSE's statistics", "ratio"), time_rows())


if __name__ == "__main__":
    main()
