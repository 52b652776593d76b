"""What a study found, in words: for the top of the page, and for the terminal."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cfpipe.metrics.measures import TARGET_TOLERANCE
from cfpipe.report.comparison import Comparison, number
from cfpipe.report.methods import REFERENCE, Method, column, spelled, varying
from cfpipe.report.results import PointResults
from cfpipe.report.summary import best_choice, difference, paired

_TERMINAL_ROWS, _NAMED_SCENARIOS = 24, 8


def where(point: PointResults) -> str:
    """Its place in the sweep."""
    return ", ".join(spelled(column(key), value) for key, value in point.swept.items())


def leading(comparison: Comparison) -> list[Method]:
    """The shown methods at the point of the sweep that the answer is about: the last."""
    return [x for x in comparison.shown if x.point.swept == comparison.points[-1].swept]


def findings(comparison: Comparison) -> list[tuple[str, str]]:
    """Each link's name, and its sentences."""
    found, methods = [], leading(comparison)
    for link in dict.fromkeys(x.entry.link for x in methods if x.entry.link in REFERENCE):
        own = [method for method in methods if method.entry.link == link]
        if comparison.largest_lam:
            sentences = list(_papers_result(comparison, own))
        elif any(method.entry.planned for method in own):
            sentences = [
                x for method in own if method.entry.planned for x in _plan(comparison, method)
            ]
        else:
            sentences = [*_best_ee(comparison, own), *_best_se(comparison, own)]
        place = where(own[0].point)
        found.append((link.capitalize() + (f", at {place}" if place else ""), " ".join(sentences)))
    return found


def _name(method: Method, among: Sequence[Method]) -> str:
    keys = varying(among, ["scenario", "scheme", "combiner"])
    name = method.label(keys)
    setting = [spelled(x, method.keys[x]) for x in ("lam", "gamma") if method.keys[x] is not None]
    return f"{name} ({', '.join(setting)})" if setting else name


def _lead(comparison: Comparison, best: Method, other: Method, name: str) -> str:
    value, low, high = difference(best, other, "se")
    base = comparison.value(other, "se")[0]
    if abs(value) < 1e-9:
        return f"It equals {name.removesuffix(',')}."
    percent = f" ({number(100 * value / base, 2)}%)" if base > 0 else ""
    lead = f"It leads {name} by {number(value, 2)}{percent}"
    if math.isnan(low):
        return f"{lead}; one network cannot say how surely."
    networks = "the same" if paired(best.point, other.point) else "different"
    interval = f"95% interval of {number(low, 2)} to {number(high, 2)}, on {networks} networks"
    if low > 0:
        return f"{lead}, with a {interval}."
    return f"{lead}, which is within its {interval}, and so may be chance."


def _ranked(comparison: Comparison, methods: Sequence[Method]) -> list[Method]:
    return sorted(methods, key=lambda method: -comparison.value(method, "se")[0])


def _best_se(comparison: Comparison, methods: Sequence[Method]) -> Iterator[str]:
    best, *others = _ranked(comparison, methods)
    se = f"{number(comparison.value(best, 'se')[0])} bit/s/Hz"
    if not others:
        yield f"{_name(best, methods)}, the only method, has a mean SE of {se}."
        return
    yield f"{_name(best, methods)} has the highest mean SE, {se}."
    base = comparison.baselines.of(best)
    if base in others:
        yield _lead(comparison, best, base, f"the baseline, {_name(base, methods)},")
    if others[0] != base:
        yield _lead(comparison, best, others[0], f"the next, {_name(others[0], methods)},")
    by_place: dict[str, list[Method]] = {}
    for method in comparison.shown:
        if method.entry.link == best.entry.link and method.point.swept != best.point.swept:
            by_place.setdefault(where(method.point), []).append(method)
    keys = varying(methods, ["scenario", "scheme", "combiner"])
    winners = {place: _ranked(comparison, own)[0].label(keys) for place, own in by_place.items()}
    lost = [f"{name} at {place}" for place, name in winners.items() if name != best.label(keys)]
    if lost:
        more = f", and others at {len(lost) - 3} more points" if len(lost) > 3 else ""
        yield f"Elsewhere in the sweep, the highest is {'; '.join(lost[:3])}{more}."
    elif winners:
        yield "It is the highest at every other point of the sweep too."


def _ee_sentence(name: str, reference: str, ratio: float, loss: float, deployed: bool) -> str:
    return (
        f"{name} has {number(ratio, 2)}× the energy efficiency of {reference}"
        f"{', as deployed' if deployed else ''}, with {number(abs(loss), 2)}% "
        f"{'less' if loss >= 0 else 'more'} mean SE."
    )


def _best_ee(comparison: Comparison, methods: Sequence[Method]) -> Iterator[str]:
    """In full for the first scenario that has a sparse scheme within the budget."""
    others: list[str] = []
    for point in dict.fromkeys(method.point for method in methods):
        choice = best_choice(point, comparison.summaries[point], methods[0].entry.link)
        if not choice or not choice.place or choice.reference == choice.scheme:
            continue
        if not others:
            best = Method(point, point.entries[choice.scheme], choice.place)
            terms = choice.reference, choice.ee_ratio, choice.se_loss_percent, best.entry.deployed
            yield _ee_sentence(_name(best, methods), *terms)
        others.append(f"{number(choice.ee_ratio, 2)}× in {point.scenario}")
    if others[1:]:
        yield f"The best gain within the budget is {', '.join(others[1:_NAMED_SCENARIOS])}."


def _papers_result(comparison: Comparison, methods: Sequence[Method]) -> Iterator[str]:
    """With L-MMSE on the first of its two networks."""
    own = [x for x in methods if x.point is methods[0].point and x.keys["combiner"] == "L-MMSE"]
    base = next((x for x in own if x.entry.name == REFERENCE[x.entry.link]), None)
    sparse = next((x for x in own if x.entry.sparse), None)
    if base is None or sparse is None:
        yield from _best_se(comparison, methods)
        return
    se, ee = (comparison.value(sparse, x)[0] / comparison.value(base, x)[0] for x in ("se", "ee"))
    yield _ee_sentence(_name(sparse, methods), base.entry.name, ee, 100 * (1 - se), False)


def _plan(comparison: Comparison, method: Method) -> Iterator[str]:
    point = method.point
    watts, awake = (comparison.value(method, x)[0] for x in ("total_power_w", "active_aps"))
    text = (
        f"{_name(method, leading(comparison))} needs {number(watts)} W under the power model "
        f"{point.model.power_model.name}, with {number(awake)} of {point.model.network.aps} APs "
        "awake"
    )
    if (reference := REFERENCE[method.entry.link]) in point.entries:
        full = comparison.value(
            Method(point, point.entries[reference], method.place), "total_power_w"
        )
        text += f", where {reference} needs {number(full[0])} W"
    yield f"{text}."
    yield from shortfalls(method) or ["Every target is met."]


def shortfalls(method: Method) -> list[str]:
    """The targets that are lower than the one asked for, and those that a plan misses."""
    point, found = method.point, []
    se, target = (point.read(method.entry.name, x, [method.place])[0] for x in ("se", "target_se"))
    asked = point.model.targets.se
    if asked is not None and (lowered := target < asked).any():
        found.append(
            f"{lowered.sum()} of {se.size} UEs cannot be given {asked:g} bit/s/Hz within "
            "targets.share, and get targets that are "
            f"{number(np.mean(asked - target[lowered]), 2)} lower on average."
        )
    if (missed := se < target - TARGET_TOLERANCE).any():
        found.append(
            f"{missed.sum()} of {se.size} UEs miss their targets on the unseen draws by more than "
            f"{TARGET_TOLERANCE:g}, and by up to {number((target - se).max(), 2)} bit/s/Hz."
        )
    return found


def notes(comparison: Comparison) -> list[str]:
    """What a reader must know beside the answer."""
    found, last = [], comparison.points[-1].swept
    for method in comparison.shown:
        if method.entry.planned and method.point.swept != last and (missed := shortfalls(method)):
            found.append(f"{method.label(varying(comparison.shown))}: {' '.join(missed)}")
    shares = [summary.out_of_coverage for summary in comparison.summaries.values()]
    if max(shares) > 0:
        found.append(
            f"{'Up to ' if len(shares) > 1 else ''}{max(shares):.1%} of the UEs are out of "
            "coverage, and count with no SE."
        )
    models = [point.model.power_model.name for point in comparison.points if point.on("uplink")]
    if any(name.startswith("o-ran") for name in models):
        found.append(
            "The O-RAN model leaves out the UEs, so the uplink counts nothing as radiated."
        )
    return found


def terminal_lines(comparison: Comparison) -> list[str]:
    methods = [method for method in comparison.shown if method.entry.link in REFERENCE]
    table = comparison.table(methods[:_TERMINAL_ROWS])
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    lines = [f"{title}: {text}" for title, text in findings(comparison)]
    lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]
    if len(methods) > _TERMINAL_ROWS:
        lines.append(f"{len(methods) - _TERMINAL_ROWS} more rows are in comparison.csv.")
    units = "SE is in bit/s/Hz, and EE in Mbit/J. ± gives a 95% interval."
    return [*lines, f"{units} {comparison.setting_note}".rstrip(), *notes(comparison)]
