import numpy as np
import pytest
from helpers import small_statistics

from cfpipe.solvers.greedy import rank_aps


def exact_sinr(delta, xi, aps):
    own = xi[aps]
    return (
        own.conj() @ np.linalg.solve(delta[np.ix_(aps, aps)] - np.outer(own, own.conj()), own)
    ).real


@pytest.mark.parametrize("combiner", ["L-MMSE", "MR"])
@pytest.mark.parametrize("setup", range(3))
def test_each_step_adds_the_ap_that_raises_the_exact_sinr_most(setup, combiner):
    quadratic = small_statistics(setup, combiner, network__ues=7).uplink()
    ranking = rank_aps(quadratic)
    for k, (delta, xi) in enumerate(zip(*quadratic.dense(), strict=True)):
        order = np.argsort(ranking.place[:, k]).tolist()
        for step, chosen in enumerate(order):
            options = {ap: exact_sinr(delta, xi, [*order[:step], ap]) for ap in order[step:]}
            assert options[chosen] == pytest.approx(max(options.values()), rel=1e-9)
            assert ranking.sinr[step, k] == pytest.approx(options[chosen], rel=1e-8)


def test_the_price_is_in_bits_per_second_per_hertz():
    stats = small_statistics(frame__coherence=4, sparsity__lam=[0, 0.05, 1e6])
    ranking = rank_aps(stats.uplink())
    net = 0.5 * np.log2(1 + ranking.sinr) - 0.05 * np.arange(1, 9)[:, None]
    free, priced, dear = ((stats.weights("G-LSFD", lam) != 0).sum(axis=0) for lam in (0, 0.05, 1e6))
    assert (free == 8).all()
    assert (priced == net.argmax(axis=0) + 1).all()
    assert (dear == 1).all()
