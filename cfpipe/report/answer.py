"""What a study found, in words: for the top of the page, and for the terminal."""

import math
from collections.abc import Iterator, Sequence

from cfpipe.metrics.measures import TARGET_TOLERANCE
from cfpipe.report import tables
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import GRID_KEYS, Method, held, varying
from cfpipe.report.summary import read
from cfpipe.report.words import NAMING, capital, number
from cfpipe.study.references import REFERENCE

#: The terminal shows so many methods of a direction, beside the best one and the user's own.
_TERMINAL_ROWS = 8
_MOST_SHORTFALLS = 4


def headline(comparison: Comparison, methods: Sequence[Method]) -> str:
    """About one direction at one point. It claims a lead only if its interval leaves out zero."""
    words, metric = comparison.words, comparison.metric
    place, measure = words.settings(methods[0], held(methods)), comparison.measures[metric]
    text = capital(methods[0].entry.link) + (f", at {place}: " if place else ": ")
    if not (ranked := comparison.ranked(methods)):
        return f"{text}no method has a value of {words.metric(metric, measure)}."
    keys = [*(varying(methods, NAMING) or ["scheme"]), *GRID_KEYS]
    names = {method: words.method(method, keys) for method in ranked}
    values = {method: comparison.value(method, metric)[0] for method in ranked}
    best, sign = ranked[0], comparison.sign(metric)
    top = f"{'best' if sign > 0 else 'lowest'} {words.metric(metric, measure)}"
    unit = "" if measure.units == "1" else f" {measure.units}"
    text += f"{names[best]} has the {top}, {number(values[best])}{unit}"
    behind = [method for method in ranked if not math.isclose(values[method], values[best])]
    if equals := len(ranked) - len(behind) - 1:
        text += f", as {names[ranked[1]]} has" if equals == 1 else f", as {equals} others have"
    if not behind:
        return f"{text}."
    lead, *bounds = sign * comparison.between(best, behind[0], metric)
    if not min(bounds) > 0:
        return f"{text}, but these networks cannot rank it against {names[behind[0]]}."
    interval = " to ".join(number(bound, 2) for bound in sorted(bounds))
    return f"{text}, and leads {names[behind[0]]} by {number(lead, 2)} (95% interval {interval})."


def _shortfalls(method: Method) -> Iterator[str]:
    """The targets that `targets.share` caps, and those that a plan does not reach."""
    point = method.point
    se, target = read([method], "se"), read([method], "target_se")
    asked = point.model.targets.se
    if asked is not None and (capped := target[(target > 0) & (target < asked)]).size:
        yield (
            f"targets.share caps the targets of {capped.size} of {se.size} UEs, to as little as "
            f"{number(capped.min(), 2)} bit/s/Hz. Remove it to ask {asked:g} for all."
        )
    if (missed := se < target - TARGET_TOLERANCE).any():
        yield (
            f"{missed.sum()} of {se.size} UEs miss their targets, by up to "
            f"{number((target - se).max(), 2)} bit/s/Hz. A small miss is Monte Carlo error, which "
            "more `realizations` would lower. A large one means that a target cannot be reached."
        )


def notes(comparison: Comparison) -> list[str]:
    """What a reader must know beside the answer."""
    words, shown = comparison.words, comparison.shown
    found = [
        f"{words.method(method, varying(shown))}: {text}"
        for method in shown
        if method.entry.planned
        for text in _shortfalls(method)
    ][-_MOST_SHORTFALLS:]
    entries = {method.entry for method in shown if method.entry.link in REFERENCE}
    own = sorted({words.name(entry.name) for entry in entries if entry.own_sinr})
    if own and not all(entry.own_sinr for entry in entries):
        found.append(
            f"The bounds differ: the SE of {', '.join(own)} comes from an SINR of its own, and the "
            "others' is the use-and-then-forget bound. cfpipe's centralized schemes average their "
            "rate over the fading, which favours them."
        )
    if forgetting := sorted({words.name(entry.name) for entry in entries if entry.forgets}):
        found.append(
            f"The SE of {', '.join(forgetting)} is the use-and-then-forget bound under any "
            "estimates but perfect ones, or MMSE ones of Gaussian channels with no distortion."
        )
    shares = [point.out_of_coverage for point in comparison.points]
    if max(shares) > 0:
        found.append(
            f"{'Up to ' if len(shares) > 1 else ''}{max(shares):.1%} of the UEs are out of "
            "coverage. They count in every mean and percentile, with an SE of zero or nearly so."
        )
    if any(x.on("uplink") and "o-ran" in x.model.power_model.name for x in comparison.points):
        found.append("The O-RAN model leaves out the UEs, so the uplink radiates nothing in it.")
    return found


def terminal_lines(comparison: Comparison) -> list[str]:
    """For each direction, its headline and the table of the point that this names."""
    lines = []
    for methods in filter(None, map(comparison.at_the_last_point, REFERENCE)):
        first = {*methods[:_TERMINAL_ROWS], *comparison.ranked(methods)[:1]}
        kept = [method for method in methods if method in first or method.is_own]
        lines.append(headline(comparison, methods))
        lines += tables.by_metrics(
            comparison, comparison.words, kept, comparison.main_metrics
        ).lines()
        if len(kept) < len(methods):
            lines.append(f"The page and comparison.csv have {len(methods) - len(kept)} more.")
        lines.append("")
    return [*lines, *filter(None, [comparison.setting_note]), *notes(comparison)]
