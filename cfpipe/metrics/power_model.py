"""The paper's model of power consumption, and energy efficiency."""

from dataclasses import dataclass

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Bools, Floats, ratio

COMPONENTS = ("ue", "ap_circuit", "ap_processing", "ap_transmit", "fronthaul", "cpu")


@dataclass(frozen=True)
class Transmission:
    """One link in use, with batch axes first: `sinr` and `power_mw` by UE, `serves` by AP and UE.

    In the downlink, `power_mw` is what all APs together send to the UE.
    """

    sinr: Floats
    power_mw: Floats
    serves: Bools


def account(
    model: Model,
    uplink: Transmission | None = None,
    downlink: Transmission | None = None,
    uplink_share: float | None = None,
) -> dict[str, Array]:
    """SE, power and EE of a frame that carries one link, or both with `uplink_share` of its data.

    A link that both directions use is charged once. An AP that serves nobody draws nothing.
    """
    keys, frame, antennas = model.power_model, model.frame, model.network.antennas
    if uplink_share is None:
        uplink_share = 1.0 if uplink else 0.0
    up, down = frame.data_share * uplink_share, frame.data_share * (1 - uplink_share)
    used = []
    se, sent_w = [np.zeros(1), np.zeros(1)], [np.zeros(1), np.zeros(1)]
    for i, (link, share) in enumerate([(uplink, up), (downlink, down)]):
        if link and share > 0:
            used.append(link.serves)
            se[i] = share * np.log2(1 + link.sinr)
            sent_w[i] = share * link.power_mw.sum(axis=-1) / 1e3

    serves = used[0] if len(used) == 1 else used[0] | used[1]
    ues = serves.shape[-1]
    load = serves.astype(np.float32) @ np.ones(
        ues, np.float32
    )  # faster than a sum over a short axis
    links, awake = load.sum(axis=-1, dtype=float), (load > 0).sum(axis=-1)
    pilot_w = ues * frame.pilots / frame.coherence * model.uplink.pilot_power_mw / 1e3
    gbps = [model.propagation.bandwidth_mhz * x.sum(axis=-1) / 1e3 for x in se]
    watts = {
        "ue": ues * keys.ue_circuit_w + (pilot_w + sent_w[0]) / keys.ue_efficiency,
        "ap_circuit": awake * antennas * keys.antenna_circuit_w,
        "ap_processing": links * antennas * keys.processing_w,
        "ap_transmit": sent_w[1] / keys.ap_efficiency,
        "fronthaul": awake * keys.fronthaul_fixed_w
        + links * frame.data_share * keys.fronthaul_signalling_w,
        "cpu": keys.cpu_fixed_w
        + gbps[0] * keys.decoding_w_per_gbps
        + gbps[1] * keys.encoding_w_per_gbps,
    }
    power_w = np.empty((*links.shape, len(COMPONENTS)))
    for i, name in enumerate(COMPONENTS):
        power_w[..., i] = watts[name]
    return {
        "se": se[0] + se[1],
        "ee": ratio(1e3 * (gbps[0] + gbps[1]), power_w.sum(axis=-1)),
        "aps_per_ue": links / ues,
        "active_aps": awake.astype(float),
        "power_w": power_w,
    }
