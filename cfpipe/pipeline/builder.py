"""The one mechanism that fills stores: take what exists, and map the rest over the workers."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property

from cfpipe.core.digests import digest_code
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline import costs
from cfpipe.pipeline.executor import Executor, Task
from cfpipe.pipeline.folder import Folder, try_open
from cfpipe.pipeline.inputs import Related
from cfpipe.pipeline.legacy import format_1_donors
from cfpipe.pipeline.plan import ALL_CODE, Part, StorePlan, plan_study
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.stages import MomentsOf, Paths, Subject, WeightsOf
from cfpipe.pipeline.store import Slot, Store
from cfpipe.pipeline.study import Study
from cfpipe.pipeline.tasks import EVERY_AP, Block, Order, Work, fill_blocks, rehearse
from cfpipe.statistics.channels import ap_slices

Donors = dict[str, list[tuple[Store, tuple[Slot, ...]]]]
Plans = dict[str, StorePlan]

_TASKS_PER_LARGE_NETWORK = 32
_SHORT_TASK_S = 0.3


class Builder:
    """Brings the stores of a study up to date, beside the published ones."""

    def __init__(self, folder: Folder, study: Study, executor: Executor) -> None:
        self.folder, self.study, self.executor = folder, study, executor
        self.plans = plan_study(study, folder.state["epochs"])
        self.built: dict[StorePlan, Store] = {}
        self.formerly: list[Store] = []
        self._counted: set[str] = set()  # the parts of earlier waves, whose cost is accounted for
        self._published: dict[StorePlan, Store | None] = {}

    @cached_property
    def kept(self) -> list[StorePlan]:
        """The stores that the study publishes."""
        keep = self.study.keep.flat()
        return [x for plans in self.plans for kind, x in plans.items() if keep.get(kind, True)]

    def published(self, plan: StorePlan) -> Store | None:
        if plan not in self._published:
            self._published[plan] = self.folder.published(plan)
        return self._published[plan]

    def store(self, plan: StorePlan) -> Store | None:
        """The store, wherever it is now."""
        return self.built.get(plan) or self.published(plan)

    @cached_property
    def _existing(self) -> list[Store]:
        return sorted(self.folder.existing(), key=lambda store: -store.setups)

    @cached_property
    def donors(self) -> Donors:
        """For each part's key, the stores that have it and its slots there, the longest first."""
        donors: Donors = defaultdict(list)
        for store in self._existing:
            for key, slots in json.loads(store.attrs["parts"]).items():
                donors[key].append((store, tuple((name, index) for name, index in slots)))
        epochs = self.folder.state["epochs"]
        plans = [x for x in self.plans if not any(plan.name in epochs for plan in x.values())]
        for part, store in format_1_donors(self._existing, plans, self.study.blocks):
            donors[part.key].append((store, part.slots))
            self.formerly.append(store)
        return donors

    @cached_property
    def _families(self) -> dict[str, list[Related]]:
        families = defaultdict(list)
        for store in self._existing:
            for family, (slots, grid) in json.loads(store.attrs.get("families", "{}")).items():
                own = tuple((name, index) for name, index in slots)
                families[family].append(Related(store.path, own, tuple(map(tuple, grid))))
        return families

    def due(self, wanted: Iterable[StorePlan]) -> list[Plans]:
        """For each point with work to do, the stores to fill, longest points first.

        What is not wanted is computed in passing, but paths and a large network's moments take too
        long for that, and need a store for the while.
        """
        missing, found = {plan for plan in wanted if not self.store(plan)}, []
        for plans in self.plans:
            due = {kind for kind, plan in plans.items() if plan in missing}
            if due - {"paths"}:
                large = len(ap_slices(plans["topology"].point.model)) > 1
                due |= {
                    "paths",
                    *(["topology", "statistics"] if large and due != {"topology"} else []),
                }
            if own := {k: plan for k, plan in plans.items() if k in due and not self.store(plan)}:
                found.append(own)
        return sorted(found, key=lambda due: -next(iter(due.values())).point.model.setups)

    def build(self, wanted: Iterable[StorePlan], progress: Progress) -> Work:
        points, work = self.due(wanted), Work()
        donors = self.donors if points else {}
        # Where points share a part, the first computes it, and the others follow in a later wave.
        waves: dict[int, list[Plans]] = defaultdict(list)
        owners: dict[str, int] = {}
        for due in points:
            keys = [part.key for plan in due.values() for part in plan.parts]
            wave = max((owners[key] + 1 for key in keys if key in owners), default=0)
            owners |= {key: wave for key in keys if key not in owners}
            waves[wave].append(due)
        progress.expect(costs.total_seconds(points, self.study.blocks))

        code = digest_code(*ALL_CODE)
        stores: dict[StorePlan, Store] = {}
        rehearsals = self._rehearsals(points)
        for wave, phase in itertools.product(sorted(waves), range(Subject.phase + 1)):
            blocks = (
                x for due in waves[wave] for x in self._blocks(due, phase, stores, donors, progress)
            )
            tasks = (
                Task(fill_blocks, (batch, self.study.extras, code), sum(x.cost for x in batch))
                for batch in _batched(blocks)
            )
            for task, done in self.executor.map(_after(rehearsals, tasks), progress):
                progress.advance(task.cost)
                work.add(done)
            for plan in (
                plan for due in waves[wave] for plan in due.values() if phase == Subject.phase
            ):
                store = stores[plan]
                if name := store.missing():
                    raise ResultsError(
                        f"{plan.name}: chunks of {name} are missing; "
                        "make sure that the workers share this file system"
                    )
                self.built[plan], store.trusted = store, True
                for part in plan.parts:
                    self._counted.add(part.key)
                    donors[part.key].insert(0, (store, part.slots))
        return work

    def _rehearsals(self, points: list[Plans]) -> Iterator[Task]:
        """The solver, the search and the moments are compiled side by side, slowest first."""
        found: dict[str, dict[tuple[Subject, int], Task]] = defaultdict(dict)
        for plan in (
            due[kind] for kind in ("weights", "statistics") for due in points if kind in due
        ):
            model, blocks = plan.point.model, self.study.blocks
            for part in plan.parts:
                subject = part.subject
                if part.key in self.donors or not self.executor.parallel:
                    continue
                if isinstance(subject, WeightsOf) and not blocks[subject.scheme].source_digest:
                    kernel = "search" if blocks[subject.scheme].deployed else "solver"
                elif isinstance(subject, MomentsOf):
                    kernel, subject = "moments", MomentsOf("L-MMSE", "dcc")
                else:
                    continue
                found[kernel][subject, model.network.antennas] = Task(rehearse, (model, subject))
        return (Task(_in_turn, (list(tasks.values()),)) for tasks in found.values())

    def _open(self, plan: StorePlan) -> Store:
        path = self.folder.staged(plan)
        resumed = try_open(path) is not None
        plan.create(path)  # again if resumed, in case a label or a description was damaged
        return Store(path, trusted=not resumed)

    def _blocks(
        self,
        due: Plans,
        phase: int,
        stores: dict[StorePlan, Store],
        donors: Donors,
        progress: Progress,
    ) -> Iterator[Block]:
        """The blocks that need a worker. Whole chunks that exist are linked on the way."""
        point = next(iter(due.values())).point
        cuts = ap_slices(point.model)

        def in_phase(subject: Subject) -> bool:
            staged = len(cuts) > 1 or isinstance(subject, Paths)
            return phase == (subject.phase if staged else Subject.phase)

        parts = [(plan, x) for plan in due.values() for x in plan.parts if in_phase(x.subject)]
        if phase == Subject.phase or parts:
            stores |= {plan: self._open(plan) for plan in due.values() if plan not in stores}
        if not parts:
            return
        plans = self._plans_of[point.folder]
        there = {kind: stores.get(plan) or self.store(plan) for kind, plan in plans.items()}
        paths = {kind: store.path for kind, store in there.items() if store}
        related = {
            x.subject.label: self._related(x) for _, x in parts if x.family in self._families
        }
        scratch = self.folder.work / "scratch" / plans["statistics"].digest
        sliced = (
            cuts if isinstance(parts[0][1].subject, MomentsOf) and len(cuts) > 1 else [EVERY_AP]
        )
        step = -(-len(sliced) // _TASKS_PER_LARGE_NETWORK)
        cost = {
            x.key: costs.part_seconds(plan, x, self.study.blocks) / len(sliced) for plan, x in parts
        }
        for (start, stop), first in itertools.product(
            stores[parts[0][0]].blocks(), range(0, len(sliced), step)
        ):
            self.executor.check_stop()
            orders, expected = [], 0.0
            for aps, (plan, part) in itertools.product(sliced[first : first + step], parts):
                order = _order(stores[plan], Order(plan.kind, part, aps), start, stop, donors)
                reused = order.reused if order else stop - start
                progress.skip(cost[part.key] * reused * (part.key not in self._counted))
                expected += cost[part.key] * (stop - start - reused)
                orders += [order] if order else []
            if orders:
                drawn = not there["topology"] or any(
                    x.kind in ("paths", "topology") for x in orders
                )
                source = point.source.between(start, stop) if drawn else None
                yield Block(
                    point.model,
                    source,
                    paths,
                    related,
                    scratch,
                    start,
                    stop,
                    tuple(orders),
                    expected,
                )

    @cached_property
    def _plans_of(self) -> dict[str, Plans]:
        return {plans["topology"].point.folder: plans for plans in self.plans}

    def _related(self, part: Part) -> Related:
        def shared(other: Related) -> int:
            return len(set(itertools.product(*part.grid)) & set(itertools.product(*other.grid)))

        return max(self._families[part.family or ""], key=shared)

    def publish(self, plans: Iterable[StorePlan] | None = None) -> None:
        """Give built stores their names: these, or all that the study keeps."""
        for plan in self.kept if plans is None else plans:
            if store := self.built.pop(plan, None):
                self.folder.publish(store.path, plan.name)
                self._published[plan] = Store(self.folder.root / plan.name)
        for name in "_existing", "donors", "_families":
            self.__dict__.pop(name, None)

    def tidy(self) -> None:
        """After a complete run."""
        longest = max(point.model.setups for point in self.study.points)
        old = [x.attrs["config"] for x in self.formerly if x.setups > longest]
        spare = [x.path for x in self.folder.existing() if x.attrs["config"] in old] if old else []
        self.folder.tidy((plan for plans in self.plans for plan in plans.values()), spare)


def _order(store: Store, order: Order, start: int, stop: int, donors: Donors) -> Order | None:
    """What remains to do for one part of one chunk, after taking what exists."""
    part, aps = order.part, order.aps
    if store.available(part.slots, start, stop, aps):
        return None
    for donor, slots in donors.get(part.key, ()):
        reused, pairs = (
            donor.available(slots, start, stop, aps),
            list(zip(part.slots, slots, strict=True)),
        )
        # A longer store's chunk has further rows, where a fresh one would have zeros.
        ends_alike = stop - start == store.chunk or donor.setups == stop
        if (
            reused == stop - start
            and ends_alike
            and all(store.alike(a, donor, b) for a, b in pairs)
        ):
            for slot, donor_slot in pairs:
                store.link(slot, start, donor, donor_slot, aps)
            return None
        if reused > order.reused:
            order = Order(order.kind, part, aps, reused, donor.path, slots)
    return order


def _batched(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """Join the short blocks of a sweep's points, so that each does not cost a task."""
    batch: list[Block] = []
    for block in blocks:
        if batch and batch[-1].model is block.model:
            yield batch
            batch = []
        batch.append(block)
        if sum(each.cost for each in batch) >= _SHORT_TASK_S or len(batch) >= 16:
            yield batch
            batch = []
    if batch:
        yield batch


def _after(first: Iterator[Task], tasks: Iterator[Task]) -> Iterator[Task]:
    """One of `first` goes ahead of each task, so that no worker is handed two of them."""
    for task in tasks:
        yield from itertools.islice(first, 1)
        yield task


def _in_turn(tasks: list[Task]) -> Work:
    for task in tasks:
        task.function(*task.arguments)
    return Work()
