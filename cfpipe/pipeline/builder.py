"""The one mechanism that fills stores: take what exists, and map the rest over the workers."""

import json
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from cfpipe.core.digests import digest_code
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline.executor import Executor
from cfpipe.pipeline.folder import Folder, try_open
from cfpipe.pipeline.plan import ALL_CODE, STAGES, Part, StorePlan, setups_per_chunk
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.store import Slot, Store
from cfpipe.pipeline.tasks import Block, Order, fill_blocks
from cfpipe.schemes.catalogue import Extras

Donors = dict[str, list[tuple[Store, tuple[Slot, ...]]]]


def index_donors(stores: list[Store]) -> Donors:
    """For each part's key, the stores that have it and its slots there, the longest first."""
    donors: Donors = defaultdict(list)
    for store in sorted(stores, key=lambda store: -store.setups):
        for key, slots in json.loads(store.attrs["parts"]).items():
            donors[key].append((store, tuple((name, index) for name, index in slots)))
    return donors


@dataclass
class Builder:
    """Brings the stores of a study up to date, stage by stage, beside the published ones."""

    folder: Folder
    plans: list[dict[str, StorePlan]]
    extras: Extras
    executor: Executor

    def __post_init__(self) -> None:
        self.built: dict[StorePlan, Store] = {}
        self._published: dict[StorePlan, Store | None] = {}
        self._donors: Donors | None = None

    def stage_plans(self, stage: str) -> list[StorePlan]:
        return [plans[kind] for plans in self.plans for kind in STAGES[stage] if kind in plans]

    def published(self, plan: StorePlan) -> Store | None:
        if plan not in self._published:
            self._published[plan] = self.folder.published(plan)
        return self._published[plan]

    def store(self, plan: StorePlan) -> Store:
        """The whole store, wherever it is now."""
        if store := self.built.get(plan) or self.published(plan):
            return store
        raise ResultsError(f"{self.folder.root / plan.name} is out of date; run its stage first")

    def forget(self) -> None:
        """Look at the folder again, after another run may have changed it."""
        self._published.clear()
        self._donors = None

    @property
    def donors(self) -> Donors:
        if self._donors is None:
            self._donors = index_donors(self.folder.existing())
        return self._donors

    def build(self, stage: str, progress: Progress, *, afresh: bool = False) -> Counter[str]:
        """Returns how many networks each part was computed for. `afresh` reuses nothing old."""
        due = [plan for plan in self.stage_plans(stage) if afresh or not self.published(plan)]
        donors = {} if afresh or not due else self.donors
        # Where points share a part, the one with most setups computes it and the others follow.
        owners: dict[str, tuple[StorePlan, Part]] = {}
        for plan in sorted(due, key=lambda plan: -plan.point.model.setups):
            for part in plan.parts:
                owners.setdefault(part.key, (plan, part))
        own = {plan: [p for p in plan.parts if owners[p.key][0] is plan] for plan in due}
        shared = {plan: [p for p in plan.parts if p not in own[plan]] for plan in due}
        progress.start(sum(_setups(work) for work in (own, shared)))

        stores: dict[StorePlan, Store] = {}
        if afresh:
            for plan in due:
                shutil.rmtree(self.folder.staged(plan), ignore_errors=True)
        computed = self._map(stage, own, stores, donors, progress)
        followed = {key: [(stores[plan], part.slots)] for key, (plan, part) in owners.items()}
        computed += self._map(stage, shared, stores, followed, progress)
        for plan, store in stores.items():
            if name := store.missing():
                raise ResultsError(
                    f"{plan.name}: chunks of {name} are missing; "
                    "make sure that the workers share this file system"
                )
        self.built |= stores
        return computed

    def _map(
        self,
        stage: str,
        work: dict[StorePlan, list[Part]],
        stores: dict[StorePlan, Store],
        donors: Donors,
        progress: Progress,
    ) -> Counter[str]:
        code = digest_code(*ALL_CODE)
        batches = _batched(self._blocks(stage, work, stores, donors, progress), _setups(work))
        tasks = ((batch, self.extras, code) for batch in batches)
        computed: Counter[str] = Counter()
        for (batch, *_), counts in self.executor.map(fill_blocks, tasks, progress):
            progress.advance(sum(block.stop - block.start for block in batch))
            computed += counts
        return computed

    def _blocks(
        self,
        stage: str,
        work: dict[StorePlan, list[Part]],
        stores: dict[StorePlan, Store],
        donors: Donors,
        progress: Progress,
    ) -> Iterator[Block]:
        """The blocks that need a worker. Whole chunks that exist are linked on the way."""
        earlier = [
            kind for name in list(STAGES)[: list(STAGES).index(stage)] for kind in STAGES[name]
        ]
        for plans in self.plans:
            due = [plan for plan in plans.values() if plan in work]
            for plan in due:
                stores[plan] = stores.get(plan) or self._open(plan)
            if not any(work[plan] for plan in due):
                continue
            point = due[0].point
            inputs = {kind: self.store(plans[kind]).path for kind in earlier}
            for start, stop in stores[due[0]].blocks():
                self.executor.check_stop()
                orders = [
                    order
                    for plan in due
                    for part in work[plan]
                    if (order := _order(stores[plan], part, start, stop, donors))
                ]
                if not orders:
                    progress.advance(stop - start)
                    continue
                source = None if earlier else point.source.between(start, stop)
                yield Block(stage, point.model, source, inputs, start, stop, tuple(orders))

    def _open(self, plan: StorePlan) -> Store:
        path = self.folder.staged(plan)
        if store := try_open(path):
            return store
        plan.create(path)
        return Store(path)

    def publish(self) -> None:
        for plan, store in self.built.items():
            self.folder.publish(store.path, plan.name)
        self.built.clear()
        self.forget()


def _setups(work: dict[StorePlan, list[Part]]) -> int:
    return sum(
        {p.point.folder: p.point.model.setups for p, parts in work.items() if parts}.values()
    )


def _order(store: Store, part: Part, start: int, stop: int, donors: Donors) -> Order | None:
    """What remains to do for one part of one chunk, after taking what exists."""
    if store.available(part.slots, start, stop):
        return None
    best = Order(store.path, part)
    for donor, slots in donors.get(part.key, ()):
        reused = donor.available(slots, start, stop)
        if reused == stop - start and donor.chunk == store.chunk:
            for slot, donor_slot in zip(part.slots, slots, strict=True):
                store.link(slot, start, donor, donor_slot)
            return None
        if reused > best.reused:
            best = Order(store.path, part, reused, donor.path, slots)
    return best


def _batched(blocks: Iterator[Block], setups: int) -> Iterator[list[Block]]:
    """Join the short blocks of a sweep's points, so that each does not cost a task."""
    batch: list[Block] = []
    filled = 0.0
    for block in blocks:
        batch.append(block)
        filled += (block.stop - block.start) / min(setups_per_chunk(block.model), 1 + setups // 64)
        if filled >= 1:
            yield batch
            batch, filled = [], 0.0
    if batch:
        yield batch
