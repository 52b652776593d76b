import numpy as np

import cfpipe


@cfpipe.scheme("Top-5", link="uplink", sparse=True)
def five_strongest(stats: cfpipe.Statistics) -> np.ndarray:
    """Each UE is served by its five strongest APs, with the best weights for them."""
    rank = np.argsort(np.argsort(-stats.network.gain, axis=0), axis=0)  # (ap, ue)
    return cfpipe.optimal_weights(stats.uplink(), serves=rank < 5)
