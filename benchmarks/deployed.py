"""What the link search gains as deployed: python -m benchmarks.deployed [SEED]

Each gain is the EE over the reference's at 1% less mean SE, interpolated along λ, on 100 networks.
Its 95% interval comes from resampling the networks.
"""

import itertools
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import cfpipe
from benchmarks.timing import print_table
from cfpipe.core.arrays import Bools, Floats
from cfpipe.schemes.deployed import sleep_weight
from cfpipe.schemes.transmission import as_deployed
from cfpipe.statistics.scoring import score

Config = dict[str, Any]
_PRICES = [0.0025, 0.005, 0.01, 0.02, 0.04, 0.08]
_PENALTIES = [3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1]
_O_RAN = {"power_model.name": "o-ran-8"}
_BALANCED = {"sparsity.utility": "balanced", "sparsity.lam": [0.004, *np.arange(1, 8) * 0.008]}
MODELS: dict[str, Config] = {
    "`textbook`": {},
    "160 single-antenna APs": {"network.aps": 160, "network.antennas": 1},
    "Rician fading": {"propagation.fading": "rician"},
    "three-slope path loss": {"propagation.model": "three-slope"},
    "`authors`": {"preset": "authors"},
}
#: Where the usual grid does not reach either side of 1%.
_SCALES = {("160 single-antenna APs", "A-LSFD"): 0.25}
#: For each row: the scheme's keys, and those of its reference.
ROWS: dict[str, tuple[Config, Config]] = {
    **{
        f"{name}: {scheme}, {combiner}": (
            keys
            | {
                "schemes": scheme,
                "combiners": combiner,
                "sparsity.lam": [x * _SCALES.get((name, scheme), 1) for x in lam],
            },
            keys,
        )
        for name, keys in MODELS.items()
        for scheme, combiner, lam in [
            ("S-LSFD", "L-MMSE", _PENALTIES),
            ("A-LSFD", "L-MMSE+R", _PRICES),
        ]
    },
    "S-LSFD, L-MMSE+R": ({"schemes": "S-LSFD", "sparsity.lam": _PENALTIES}, {}),
    "A-LSFD, L-MMSE": ({"combiners": "L-MMSE"}, {}),
    "A-LSFD, `log`": ({"sparsity.utility": "log", "sparsity.lam": [0.3 * x for x in _PRICES]}, {}),
    "A-LSFD, `o-ran-8`": (_O_RAN | {"sparsity.lam": [0.1 * x for x in _PRICES]}, _O_RAN),
    "A-LSFP": ({"schemes": "A-LSFP"}, {"schemes": "V-LSFP"}),
    "A-LSFD, `balanced`": (_BALANCED, {}),
    "the same with `swaps`": (_BALANCED | {"access.pilots": "swaps"}, {}),
}


def results(config: Config) -> tuple[Floats, Floats]:
    """The SE as (lam, setup, ue) and the EE as (lam, setup), of one scheme and combiner."""
    usual: Config = {"schemes": "A-LSFD", "combiners": "L-MMSE+R", "sparsity.lam": _PRICES}
    usual |= {"preset": "textbook", "sparsity.gamma": 0, "sparsity.deployed": True}
    tree = cfpipe.simulate(usual | config)["default"]
    store = tree["uplink" if "uplink" in tree else "downlink"]
    return store.se.values[0, 0, :, 0], store.ee.values[0, 0, :, 0]


def at_one_percent(
    own: tuple[Floats, Floats], base: tuple[Floats, Floats], picked: Any
) -> list[float]:
    """The ratios of the EE and of the 95%-likely SE, on the picked networks."""
    (se, ee), (base_se, base_ee) = ((x[:, picked], y[:, picked]) for x, y in (own, base))
    loss = np.maximum.accumulate(100 * (1 - se.mean(axis=(1, 2)) / base_se[0].mean()))
    ratios = (
        ee.mean(axis=1) / base_ee[0].mean(),
        np.quantile(se, 0.05, axis=(1, 2)) / np.quantile(base_se[0], 0.05),
    )
    return [float(np.interp(1, loss, ratio, np.nan, np.nan)) for ratio in ratios]


def gain_row(name: str, seed: int) -> list[str]:
    keys, reference = ROWS[name]
    own = results(keys | {"seed": seed})
    base = results({"schemes": "O-LSFD", "sparsity.lam": 0, "seed": seed} | reference)
    setups = own[1].shape[1]
    resampled = [
        at_one_percent(own, base, x)
        for x in np.random.default_rng(0).integers(setups, size=(400, setups))
    ]
    bounds = np.quantile(resampled, [0.025, 0.975], axis=0).T
    values = at_one_percent(own, base, slice(None))
    return [
        name,
        *(f"{x:.2f} ({low:.2f}–{high:.2f})" for x, (low, high) in zip(values, bounds, strict=True)),
    ]


def objective(stats: cfpipe.Statistics, serves: Bools, prices: Floats) -> Floats:
    """What the search maximises, on the draws that it never saw."""
    sinr = score(as_deployed(stats, "uplink", serves, stats.channels.power_mw["all"])).sinr
    cost = serves.sum() + sleep_weight(stats.config) * serves.any(axis=1).sum()
    return stats.config.frame.data_share * np.log2(1 + sinr).sum() - prices * cost


def enumeration_rows() -> Iterator[list[object]]:
    """3 APs and 3 UEs on 2 pilots, at the paper's density: all 343 ways to serve every UE."""
    prices, gaps = np.array([0.01, 0.04, 0.16]), []
    network = {"aps": 3, "ues": 3, "side_m": 500 * np.sqrt(3 / 40)}
    config = {"preset": "textbook", "network": network, "frame.pilots": 2, "sparsity.lam": prices}
    every = np.array([*itertools.product((False, True), repeat=9)]).reshape(-1, 3, 3)
    for setup in range(40):
        stats = cfpipe.network_statistics(config, setup, "L-MMSE+R")
        best = np.max([objective(stats, x, prices) for x in every if x.any(axis=0).all()], axis=0)
        found = [
            objective(stats, stats.weights("A-LSFD", x) != 0, prices)[i]
            for i, x in enumerate(prices)
        ]
        gaps.append(best - found)
    for price, gap in zip(prices, np.transpose(gaps), strict=True):
        yield [price, f"{np.mean(gap < 1e-9):.0%}", f"{gap.mean():.4f}", f"{gap.max():.3f}"]


def main() -> None:
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 0
    with ProcessPoolExecutor(2) as pool:
        header = "model and scheme", "EE over the reference's", "95%-likely SE over it"
        print_table(header, pool.map(gain_row, ROWS, itertools.repeat(seed)))
    print_table(("price", "the search is best", "mean gap", "largest gap"), enumeration_rows())


if __name__ == "__main__":
    main()
