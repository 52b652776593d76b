"""The table of a study's methods and metrics. Every figure, table and sentence is made from it."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from toolz import groupby, partition_all, unique, valfilter

from cfpipe.cluster.executor import Executor, Task
from cfpipe.cluster.progress import Progress
from cfpipe.config.expand import ReportKeys
from cfpipe.config.keys import column
from cfpipe.core.arrays import Floats
from cfpipe.core.errors import InputError, suggest
from cfpipe.core.records import RUNTIME
from cfpipe.report.intervals import Estimate
from cfpipe.report.methods import Baselines, Method, distinct, methods_of, select
from cfpipe.report.results import PIECE_BYTES, Entry, Measure, PointResults
from cfpipe.report.summary import Piece, Reduced, estimate, measures, paired, reduce_all
from cfpipe.report.words import NAMING, Words, capital, require_mathematics
from cfpipe.study.references import REFERENCE

_MISSING = np.full(3, np.nan)
_TASKS_PER_WORKER = 4
#: In a piece, and in a task. `partition_all` takes time for the size asked, however few are left.
_MOST_METHODS = _MOST_PIECES = 400
_NUMBERS = "value", "ci_low", "ci_high", "difference", "difference_ci_low", "difference_ci_high"
_COSTS = "total_power_w", "aps_per_ue", "active_aps", "fronthaul_load", "steps", RUNTIME
#: The first ending sets a metric against the baseline, and the others against the reference.
_ENDINGS = {
    "_difference": "Difference: {metric}{unit}",
    "_lead": "{metric} − {reference}'s{unit}",
    "_ratio": "{metric} relative to {reference}",
    "_change": "{metric} against {reference} (%)",
}


class Budgeted(NamedTuple):
    """The `best` EE of a sparse scheme and combiner within the loss of SE, if any setting fits."""

    entry: Entry
    combiner: str
    reference: Method
    best: Method | None


class Comparison:
    """It knows its methods and their names at once, and their numbers after `reduce`.

    The `expected` names count as recorded, although there are no results yet. If the study
    `is_the_papers`, a sparse scheme is shown at its largest λ, as in the paper.
    """

    def __init__(
        self,
        points: list[PointResults],
        baseline: str | None,
        keys: ReportKeys,
        expected: Iterable[str] = (),
        is_the_papers: bool = False,
    ) -> None:
        self.points, self.is_the_papers = points, is_the_papers
        self.baselines, self.filed = Baselines(points, baseline), measures(points)
        self.recorded = {*expected, *points[0].recorded}
        self.measures = {name: Measure(name, "1") for name in sorted(self.recorded)} | self.filed
        if "timings" in points[0].contents:
            self.measures[RUNTIME] = Measure("median run time", "ms")
        # A plan meets its targets, so what tells plans apart is their power.
        has_plans = any(entry.planned for point in points for entry in point.entries.values())
        usual = "total_power_w" if has_plans else "se"
        self.metric = self.known_metric(keys.metric or usual, "report.metric")
        self.main_metrics = list(unique([self.metric, "se", "se_95_likely", "ee"]))
        self.costs = {*_COSTS, *(self.known_metric(x, "report.costs") for x in keys.costs)}
        swept = {column(key): key for key in points[0].swept}
        labels = {column(x) if column(x) in swept else x: text for x, text in keys.labels.items()}
        self.words = Words(labels, swept, keys.math)
        for label in labels.values() if keys.math else ():
            require_mathematics(label)
        for point in points if labels else ():
            for names in point.model.combiners, *([x.name for x in point.on(y)] for y in REFERENCE):
                if len(set(map(self.words.name, names))) < len(names):
                    raise InputError("report.labels: two methods share a label; change one")
        self.reduced: dict[Method, Reduced] = {}

    def known_metric(self, name: Any, key: str) -> str:
        if name not in self.measures:
            fix = suggest(str(name), self.measures)
            raise InputError(f"{key}: there is no metric {name!r}; {fix}")
        return name

    def sign(self, metric: str) -> int:
        """1 if more of it is better, and −1 if less is."""
        return -1 if self.parts(metric)[0] in self.costs else 1

    def score(self, metric: str, values: Floats) -> Floats:
        """The best is the highest. Of what is recorded, only a cost is known to have a best."""
        is_known = self.parts(metric)[0] not in self.recorded - self.costs - {self.metric}
        return values * (self.sign(metric) if is_known else np.nan)

    def reduce(self, executor: Executor, progress: Progress) -> None:
        """Read the networks. A piece has few methods, which bounds the memory."""
        pieces: list[Piece] = []
        for (point, _), methods in itertools.groupby(self.methods, lambda x: (x.point, x.entry)):
            width = max(point.model.network.ues, len(self.filed))
            size = min(math.ceil(PIECE_BYTES / (8 * point.model.setups * width)), _MOST_METHODS)
            pieces += [(x, list(map(self.baselines.of, x))) for x in partition_all(size, methods)]
        size = min(math.ceil(len(pieces) / (_TASKS_PER_WORKER * executor.workers())), _MOST_PIECES)
        tasks = (Task(reduce_all, (x, list(self.filed))) for x in partition_all(size, pieces))
        for task, found in executor.map(tasks, progress):
            theirs = (method for methods, _ in task.arguments[0] for method in methods)
            self.reduced.update(zip(theirs, found, strict=True))
        for keys in self.points[0].axes:
            for moving in {keys, *((key,) for key in keys)}:
                self._find_unaffected(moving)

    def _find_unaffected(self, keys: tuple[str, ...]) -> None:
        """Note the methods whose numbers stay the same wherever only these swept keys change.

        The keys of the cache cannot tell, since they name more than a block turns out to use.
        """
        lines = groupby(lambda x: (x.point.scenario, x.entry.name, x.place[0]), self.methods)
        for (_, name, combiner), methods in lines.items():
            along = defaultdict(list)
            for method in methods:
                others = (value for key, value in method.point.swept.items() if key not in keys)
                along[method.place, *others].append(self.reduced[method].numbers[:, :3].tobytes())
            if all(len(line) > 1 and len(set(line)) == 1 for line in along.values()):
                # Its own parameter still counts, since it may change the run time or a trace.
                for method, key in itertools.product(methods, keys):
                    if key not in method.entry.parameters:
                        method.point.unaffected.add((name, combiner, column(key)))

    @cached_property
    def methods(self) -> list[Method]:
        return [method for point in self.points for method in methods_of(point)]

    def value(self, method: Method, metric: str) -> Floats:
        """The value and its two bounds."""
        if metric == RUNTIME:
            return estimate([method], metric).bounded[0]
        return self.reduced[method].numbers[list(self.filed).index(metric), :3]

    def between(self, one: Method, other: Method, metric: str, ratio: bool = False) -> Floats:
        """The difference or the ratio of any two methods, which reads their networks again."""
        ours, theirs = estimate([one], metric), estimate([other], metric)
        is_paired = paired(one.point, other.point)
        if not ratio:
            return ours.less(theirs, is_paired)[0]
        if not is_paired:  # then there is no interval
            theirs = Estimate(theirs.value, ours.influence * np.nan)
        return (ours / theirs).bounded[0]

    def parts(self, name: str) -> tuple[str, str]:
        """The metric, and any ending that sets it against the reference."""
        for ending in _ENDINGS if name not in self.measures else ():
            if str(name).endswith(ending):
                return name.removesuffix(ending), ending
        return name, ""

    def against(self, method: Method, name: str) -> Method | None:
        """The method that a metric with an ending counts from."""
        ending = self.parts(name)[1]
        if ending == "_difference":
            return self.baselines.of(method)
        return self.reference(method) if ending else None

    def counted(self, method: Method, names: Iterable[str]) -> Method:
        """Such that it also depends on the swept keys that these quantities of it depend on."""
        for other in filter(None, (self.against(method, name) for name in names)):
            method = replace(method, against=replace(other, against=method.against))
        return method

    def quantity(self, method: Method, name: str) -> Floats:
        """A metric, or one with an ending."""
        metric, ending = self.parts(name)
        if not ending:
            return self.value(method, metric)
        if (other := self.against(method, name)) is None:
            return _MISSING
        found = self.between(method, other, metric, ratio=ending in ("_ratio", "_change"))
        return 100 * (found - 1) if ending == "_change" else found

    def along(self, line: Sequence[Method], name: str, key: str, values: Iterable[Any]) -> Floats:
        """A quantity at each of these values of a key. It repeats if the key does not apply."""
        at = {method.keys[key]: self.quantity(method, name) for method in line}
        return np.array([at.get(x if line[0].has(key) else None, _MISSING) for x in values])

    def ranked(self, methods: Iterable[Method]) -> list[Method]:
        """Those that have the study's metric, with the best first."""
        scores = {x: self.score(self.metric, self.value(x, self.metric))[0] for x in methods}
        return sorted(valfilter(math.isfinite, scores), key=scores.__getitem__, reverse=True)

    def heading(self, words: Words, method: Method, name: str) -> str:
        metric, ending = self.parts(name)
        measure = self.measures[metric]
        if not ending:
            return words.heading(metric, measure)
        text = _ENDINGS[ending].format(
            metric=words.metric(metric, measure),
            reference=words.name(REFERENCE.get(method.entry.link, "the reference")),
            unit="" if measure.units == "1" else f" ({measure.units})",
        )
        return words.labels.get(name) or capital(text)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Those of comparison.csv."""
        for method in distinct(replace(x, against=self.baselines.of(x)) for x in self.methods):
            base = method.against
            keys = method.columns
            names = [base.keys[x] for x in NAMING] if base else []
            about = {
                "paired": base is not None and paired(method.point, base.point),
                "baseline": ", ".join(filter(None, names)) or None,
            }
            for metric, row in zip(self.filed, self.reduced[method].numbers.tolist(), strict=True):
                if base in (None, method):  # its own is zero, also if the value has no interval
                    row[3:] = [0 * row[0] if base else math.nan] * 3
                yield {**keys, "metric": metric, **dict(zip(_NUMBERS, row, strict=True)), **about}

    def reference(self, method: Method, combiner: str | None = None) -> Method | None:
        """O-LSFD or V-LSFP, in the scenario that `sparsity.baseline` names or else in its own."""
        point, name = method.point, REFERENCE.get(method.entry.link, "")
        combiner = combiner or point.model.combiners[method.place[0]]
        named = self.baselines.points.get((point.model.sparsity.baseline, *point.swept.values()))
        for other in named, point:
            if other and name in other.entries and combiner in other.model.combiners:
                place = other.model.combiners.index(combiner), 0, 0
                return Method(other, other.entries[name], place)
        return None

    def budgets(self, point: PointResults) -> Iterator[Budgeted]:
        """For each sparse scheme and combiner that has its reference, which old stores may lack."""
        share = 1 - (point.model.sparsity.max_se_loss_percent + 1e-9) / 100
        sparse = (entry for entry in point.entries.values() if entry.sparse)
        for entry, combiner in itertools.product(sparse, point.model.combiners):
            grid = select(methods_of(point, [entry]), {"combiner": combiner})
            if reference := self.reference(grid[0], combiner):
                least_se = share * self.value(reference, "se")[0]
                fitting = {}
                for method in grid:
                    se, ee = self.value(method, "se")[0], self.value(method, "ee")[0]
                    if se >= least_se and ee > 0:  # a setting that serves nobody is no answer
                        fitting[method] = ee
                best = max(fitting, key=fitting.__getitem__, default=None)
                yield Budgeted(entry, combiner, reference, best)

    @cached_property
    def shown(self) -> list[Method]:
        """One setting of each scheme and combiner: the budget's, or else the least λ and γ."""
        methods = []
        for point in self.points:
            best = {(x.entry, x.best.place[0]): x.best for x in self.budgets(point) if x.best}
            for entry in point.entries.values():
                combiners, lams, _ = point.distinct(entry.name)
                for c in range(combiners):
                    usual = Method(point, entry, (c, lams - 1 if self.is_the_papers else 0, 0))
                    methods.append(usual if self.is_the_papers else best.get((entry, c), usual))
        return methods

    def at_the_last_point(self, link: str) -> list[Method]:
        own = [method for method in self.shown if method.entry.link == link]
        return [method for method in own if method.point.swept == own[-1].point.swept]

    @property
    def setting_note(self) -> str:
        """Which λ and γ the `shown` methods have."""
        if not any(method.entry.axes for method in self.shown):
            return ""
        if self.is_the_papers:
            return "Sparse schemes are at the largest λ and the least γ."
        loss = f"{self.points[0].model.sparsity.max_se_loss_percent:g}% less mean SE"
        return f"Sparse schemes have their best EE for up to {loss}, or else their least λ and γ."
