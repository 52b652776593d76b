import numpy as np

import cfpipe


@cfpipe.path_loss("Two slopes")
def two_slopes(links, knee_m=40.0, shadowing_db=4.0):
    """Free space up to a knee, and the fourth power beyond it."""
    beyond = np.maximum(links.distance_m / knee_m, 1)
    shadowing = shadowing_db * links.rng.standard_normal(beyond.shape)
    return -50 - 20 * np.log10(links.distance_m * beyond) + shadowing


@cfpipe.pilot_assignment("In turn")
def in_turn(network):
    """UEs take the pilots in the order of their strongest APs."""
    order = np.argsort(network.gain.argmax(axis=0), kind="stable")
    return np.argsort(order) % network.pilots


@cfpipe.association("Within")
def within(network, margin_db=10):
    """The APs within a margin of a UE's best."""
    return network.gain >= network.gain.max(axis=0) / 10 ** (margin_db / 10)


@cfpipe.combiner("Loaded")
def loaded(ap, loading=2.0):
    """Zero-forcing with a loaded diagonal."""
    sent = (ap.estimate * (ap.power_mw * ap.serves)[:, None]).swapaxes(1, 2)
    received = sent @ ap.estimate.conj() + loading * np.eye(sent.shape[1])
    return np.linalg.solve(received, sent).swapaxes(1, 2)


@cfpipe.power_control("Inverse", link="uplink")
def inverse(link, exponent=0.25):
    """A UE with more gain sends less."""
    heard = link.gain.sum(axis=0)
    return link.max_power_mw * (heard.min() / heard) ** exponent


@cfpipe.metric("outage")
def outage(result, least_se=1.0):
    """Whether each UE has less than it needs."""
    return result.se < least_se
