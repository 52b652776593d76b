"""Filling the cache: find which rows are missing, and have the workers compute them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.cluster.executor import Executor, Task
from cfpipe.cluster.progress import Progress
from cfpipe.core.digests import digest, installation
from cfpipe.core.errors import ResultsError
from cfpipe.core.reads import Read
from cfpipe.pipeline.cutting import Cutter, Gap
from cfpipe.pipeline.plans import Entry, Plan, Users, plans_of
from cfpipe.pipeline.stages import STAGE_OF, STAGES, Step
from cfpipe.pipeline.stored import Cached
from cfpipe.pipeline.tasks import Batch, Sender, compute_batches, loaded_by, warm_up
from cfpipe.storage.cache import Cache, Segment
from cfpipe.study.loading import Study

_ORDER = list(STAGES)
Round = tuple[int, bool]


def _round(stage: str, is_slice: bool = False) -> Round:
    """Each round starts once the one before has ended. A stage begins with its slices of APs."""
    return _ORDER.index(stage), not is_slice


def _round_of(step: Step) -> Round:
    return _round(step.stage, step.is_slice)


class Builder:
    """`kept` has the kinds of store that the study keeps. The others are computed in passing.

    computed  for each stage and label, on how many networks
    seconds   that the workers have spent on each stage
    holding   whether each file that a block has read is as it was then. The first answer stands.
    """

    def __init__(self, root: Path, study: Study, executor: Executor) -> None:
        self.root, self.study, self.executor = root.absolute(), study, executor
        self.plans = plans_of(study)
        self.kept = {kind for kind in STAGE_OF if study.keep.flat().get(kind, True)}
        self.computed: Counter[tuple[str, str]] = Counter()
        self.seconds: Any = Counter()
        self.holding: dict[Read, bool] = {}

    @cached_property
    def cache(self) -> Cache:
        return Cache(self.root / ".cache")

    def salt(self, stage: str, users: Users) -> str:
        """It changes when the rows of one of these blocks, or of a stage so far, are dropped."""
        names = [*_ORDER[: _ORDER.index(stage) + 1], *sorted(map(block_name, users))]
        return "".join(self.cache.salts.get(name, "") for name in names)

    def _key(self, entry: Entry) -> str:
        return (
            entry.key + self.salt(entry.step.stage, entry.users) if self.cache.salts else entry.key
        )

    def _holds(self, read: Read, plan: Plan) -> bool:
        if read.is_key:
            return read.content == digest(plan.point.model.flat().get(read.name))
        if read not in self.holding:
            self.holding[read] = read.holds(self.study.home)
        return self.holding[read]

    def segments(self, plan: Plan, entry: Entry) -> list[Segment]:
        """Those that the point may use, in the order of their setups, with no overlap."""
        found = self.cache.segments.get(self._key(entry), [])
        if entry.users:
            records = {x.record for x in found}
            records = {x for x in records if all(self._holds(read, plan) for read in x)}
            found = [x for x in found if x.record in records]
        usable: list[Segment] = []
        for segment in sorted(found, key=lambda x: x.start):
            if not usable or segment.start >= usable[-1].stop:
                usable.append(segment)
        return usable

    def missing(self, plan: Plan, entry: Entry) -> Iterator[tuple[int, int]]:
        start, rows = 0, plan.rows(entry.step.kind)
        for segment in self.segments(plan, entry):
            if start < min(segment.start, rows):
                yield start, min(segment.start, rows)
            start = segment.stop
        if start < rows:
            yield start, rows

    def lacks(self, plan: Plan, kinds: Collection[str]) -> bool:
        return any(any(self.missing(plan, x)) for x in plan.entries if x.step.kind in kinds)

    def stored(self, plan: Plan, entries: Iterable[Entry]) -> Cached:
        return Cached([(entry.step, self.segments(plan, entry)) for entry in entries])

    def reads(self, plans: Iterable[Plan], kinds: Collection[str]) -> set[Read] | None:
        """What the users' blocks read for these stores, or None while they lack rows."""
        found: set[Read] = set()
        for plan in plans:
            for entry in (x for x in plan.of_kinds(kinds) if x.users):
                if any(self.missing(plan, entry)):
                    return None
                found.update(*{segment.record for segment in self.segments(plan, entry)})
        return found

    def build(self, kinds: Collection[str], progress: Progress) -> None:
        """The rows of these kinds, and first those that they build on."""
        plans = [plan for plan in self.plans if self.lacks(plan, kinds)]
        last = max((_round(STAGE_OF[kind]) for kind in kinds), default=(0, False))
        topology = _round("topology")
        sharers = Counter(entry.key for plan in plans for entry in plan.entries)
        rounds: dict[Round, dict[Plan, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        for plan in plans:
            # If no other task waits for a network's rows, one task takes it through every stage.
            later = [entry for entry in plan.entries if _round_of(entry.step) > topology]
            is_alone = all(sharers[x.key] == 1 and not x.step.is_slice for x in later)
            for entry in plan.entries:
                number = _round_of(entry.step)
                # Slices take too long to be computed in passing, so they are cached for the while.
                if (entry.step.kind in self.kept or entry.step.is_slice) and number <= last:
                    rounds[last if is_alone and number > topology else number][plan].append(entry)
        for _, entries in sorted(rounds.items()):
            # Points share rows, until a record shows that a block read a key in which they differ.
            while gaps := self._gaps(entries):
                self._compute(gaps, progress)

    def _gaps(self, entries: dict[Plan, list[Entry]]) -> list[Gap]:
        """What these entries lack. Rows that several points share go to the first of them."""
        gaps: list[Gap] = []
        claimed: dict[Any, int] = {}  # how many rows an earlier point takes
        for plan, own in entries.items():
            by_rows = defaultdict(list)
            for entry in own:
                key, step = self._key(entry), entry.step
                known = self.cache.segments.get(key, ()) if entry.users else ()
                read = sorted({x.name for each in known for x in each.record if x.is_key})
                alike = key, *(repr(plan.point.model.flat().get(name)) for name in read)
                first = claimed.get(alike, 0)
                claimed[alike] = max(first, plan.rows(step.kind))
                for start, stop in self.missing(plan, entry):
                    rows = range(max(start, first), stop)
                    for part in (
                        [rows[i : i + 1] for i in range(len(rows))] if step.is_slice else [rows]
                    ):
                        by_rows[part.start, part.stop, step.place.get("ap", ())].append(
                            entry._replace(key=key)
                        )
            gaps += [Gap(plan, by_rows[x], x[0], x[1]) for x in sorted(by_rows) if x[0] < x[1]]
        return gaps

    def _compute(self, gaps: list[Gap], progress: Progress) -> None:
        study = self.study
        sender = Sender(study.extras, loaded_by(study.blocks), installation(), self.root)

        def task_of(gaps: list[Gap], seconds: float) -> Task:
            return Task(compute_batches, (list(map(self._batch, gaps)), sender, seconds))

        stage = gaps[0].entries[-1].step.stage
        progress.begin(stage)
        # On a first run, one worker compiles the solver while another compiles the moments.
        # Networks with one antenna go last, since their moments have no kernel to compile.
        gaps.sort(key=lambda gap: gap.plan.point.model.network.antennas == 1)
        cutter = Cutter(gaps, task_of, self.executor.workers, progress)
        plan = gaps[0].plan
        if gaps[0].entries[0].step.kind == "statistics" and plan.contents["weights"]["variables"]:
            # As a long task, it has a worker to itself.
            cutter.first.append(Task(warm_up, (plan.point.model.network.antennas,), seconds=10))
        for task, work in self.executor.map(cutter, progress):
            if work is None:
                continue
            try:
                segments = self.cache.add(work.file)
            except FileNotFoundError:
                raise ResultsError(
                    f"{self.cache.folder}: lacks what a worker wrote; "
                    "make sure that the workers share this file system"
                ) from None
            self.holding |= {
                read: True for record in {x.record for x in segments} for read in record
            }
            self.computed.update(work.computed)
            self.seconds.update(work.seconds)
            cutter.finished(task, work.done)

    def _batch(self, gap: Gap) -> Batch:
        plan, entries, start, stop = gap
        step, point = entries[0].step, plan.point
        before = [
            x for x in plan.entries if not (step.is_slice and _round_of(x.step) >= _round_of(step))
        ]
        stored = self.stored(plan, before).within(range(start, stop))
        is_drawn = step.kind in ("paths", "topology")
        source = point.source.between(start, stop) if is_drawn else None
        return Batch(point.model, source, stored, entries, start, stop)

    def changed_files(self) -> list[str]:
        """Those that this run's rows were computed from, and that differ now."""
        used = (read for read, holds in self.holding.items() if holds and not read.is_key)
        return sorted({read.name for read in used if not read.holds(self.study.home)})

    def tidy(self) -> None:
        """Drop the rows that neither this study nor the one before it has a use for."""
        used: set[str] = set()
        for_now: set[str] = set()
        for plan in self.plans:
            for entry in plan.entries:
                names = (segment.name for segment in self.segments(plan, entry))
                (used if entry.step.kind in self.kept else for_now).update(names)
        is_evaluated = not any(self.lacks(plan, STAGES["evaluation"]) for plan in self.plans)
        self.cache.tidy(used, () if is_evaluated else for_now)


def block_name(block: tuple[Any, str]) -> str:
    return f"{block[0].value} {block[1]}"
