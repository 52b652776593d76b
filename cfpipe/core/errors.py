"""Errors whose message is all that a user needs: they are shown without a traceback."""

import difflib
from collections.abc import Iterable


class CfpipeError(Exception):
    """A failure that the message explains in full."""


class InputError(CfpipeError, ValueError):
    """A config, a file or an argument is wrong."""


class ConvergenceError(CfpipeError):
    """A sparse solve missed its tolerance."""


class SchemeError(CfpipeError):
    """A scheme or another block failed. The message holds the traceback of its own code."""


class ResultsError(CfpipeError):
    """A results folder is incomplete, damaged or in use."""


class ClusterError(CfpipeError):
    """The workers could not be started or kept."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for an unknown word: the nearest known one, or else all of them."""
    by_case = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_case, n=1)
    if nearest:
        return f"did you mean {by_case[nearest[0]]}?"
    return f"use one of {', '.join(by_case.values())}" if by_case else "there are none to choose"
