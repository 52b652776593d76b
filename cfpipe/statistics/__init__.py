"""From a network to its moments, and from those to the SINRs of a choice.

Start at `channels.py`. The APs' noise is `Network.noise_level`, in `network/topology.py`.
"""
