"""Uplink and downlink schemes, and the power rules. Importing this registers the built-in ones."""

from cfpipe.schemes import paper, refined, textbook

__all__ = ["paper", "refined", "textbook"]
