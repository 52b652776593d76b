"""UEs that no AP can hear."""

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Bools, Floats

#: A UE is out of coverage if its gains over the noise sum to less: at 100 mW, an SNR of −30 dB.
LEAST_GAIN_DB = -50


def uncovered(gain_db: Floats) -> Bools:
    """From (..., ap, ue) to (..., ue)."""
    return (10 ** (gain_db / 10)).sum(axis=-2) < 10 ** (LEAST_GAIN_DB / 10)


def silenced(variables: dict[str, Array]) -> dict[str, Array]:
    """With no gain at all for those UEs, which then send nothing and get an SE of zero."""
    gain_db, result = variables["gain_db"], dict(variables)
    lost = np.broadcast_to(uncovered(gain_db)[..., None, :], gain_db.shape)
    for name, nothing in ("gain_db", -np.inf), ("correlation", 0), ("channel_mean", 0):
        if name in variables:
            result[name] = variables[name].copy()
            result[name][lost] = nothing
    return result


def warnings(gain_db: Floats, model: Model, file: str | None) -> tuple[str, ...]:
    """For gains of (setup, ap, ue)."""
    lost = np.argwhere(uncovered(gain_db))
    if not lost.size or model.network.out_of_coverage:
        return ()
    setup, ue = lost[0]
    best_db = gain_db[setup, :, ue].max()
    where = f" of setup {setup + 1}" * (len(gain_db) > 1)
    more = f", like {len(lost) - 1} more" * (len(lost) > 1)
    effect = "its SE is about zero"
    if model.uplink.theta > 0 and np.isfinite(best_db):
        effect = (
            f"with uplink.theta at {model.uplink.theta:g} the weakest UE sets the scale of all "
            "powers, so the others send almost nothing and every uplink SE falls to about zero"
        )
    return (
        f"{file}: UE {ue + 1}{where} (counting from 1) is out of coverage{more}, with a best gain "
        f"of {best_db:.0f} dB, and {effect}; set network.out_of_coverage to silence, or to keep",
    )
