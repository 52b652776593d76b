"""Cutting a stage's work into tasks, by its measured cost and by the number of workers.

A store's chunks have a fixed size, so no file depends on a clock. Short chunks are joined into one
task. A long chunk is split: its *pieces* are written to stores of their own, which have a chunk for
each network. The chunk's own task comes last, and takes those rows as it would from the cache.
"""

import itertools
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace

from cfpipe.cluster.forecast import Forecast
from cfpipe.pipeline.tasks import Batch, load_of
from cfpipe.storage.files import remove
from cfpipe.storage.store import Store

#: Less work than this does not get a task of its own while there is more to join it with.
_SHORT_TASK_S = 0.4
#: Twice the driver's own time for a task. It must find that for each worker while a task runs.
_DRIVER_S = 0.025
#: A network that takes so long gets a task of its own, unless there are very many workers.
_SLOW_NETWORK_S = 1.0
#: A piece has a file for each array and network. They should add no more than a fifth to its time.
_LEAST_S_PER_FILE = 1e-3
_MOST_JOINED = 16


@dataclass(eq=False)
class ChunkWork:
    """The work on one chunk of one point.

    new_stores  makes the stores for its pieces, by kind
    piece       gives the batch for the rows from one setup up to another
    """

    batch: Batch
    new_stores: Callable[[], dict[str, Store]]
    piece: Callable[[int, int], Batch]
    stores: dict[str, Store] = field(default_factory=dict)
    rows_in_pieces: int = 0
    pieces_running: int = 0
    is_cut: bool = False

    def last_batch(self) -> Batch:
        """It joins the pieces, and computes any rows after them."""
        items = []
        for item in self.batch.items:
            if item.reused < self.rows_in_pieces:
                item = replace(
                    item,
                    reused=self.rows_in_pieces,
                    cache_source=self.stores[item.kind],
                    source_arrays=item.entry.arrays,
                )
            items.append(item)
        return replace(self.batch, items=tuple(items))


class Cutter:
    """Each task is cut only when a worker is about to need it, from the times known by then."""

    def __init__(
        self, forecast: Forecast, stages: Collection[str], workers: Callable[[], int]
    ) -> None:
        self._forecast, self._stages, self._workers = forecast, stages, workers
        self._chunk_of: dict[Batch, ChunkWork] = {}
        self._ready: deque[ChunkWork] = deque()

    def tasks(self, points: list[Iterator[ChunkWork]]) -> Iterator[list[Batch]]:
        """The batches of each task.

        It may end while pieces still run. Once they have `finished`, `last_tasks` has the rest.
        """
        return self._joined(self._batches(points))

    def last_tasks(self) -> Iterator[list[Batch]]:
        return self._joined(self._ready_batches())

    def finished(self, batches: list[Batch]) -> None:
        for batch in batches:
            chunk = self._chunk_of.pop(batch, None)
            if chunk and batch.pieces:
                chunk.pieces_running -= 1
                self._queue_if_ready(chunk)
            elif chunk:
                for store in chunk.stores.values():
                    remove(store.path)

    def _queue_if_ready(self, chunk: ChunkWork) -> None:
        if chunk.is_cut and not chunk.pieces_running:
            self._ready.append(chunk)

    def _ready_batches(self) -> Iterator[Batch]:
        while self._ready:
            chunk = self._ready.popleft()
            batch = chunk.last_batch()
            self._chunk_of[batch] = chunk
            yield batch

    def _batches(self, points: list[Iterator[ChunkWork]]) -> Iterator[Batch]:
        by_point = [itertools.chain.from_iterable(map(self._cut, chunks)) for chunks in points]
        # One batch of every point comes first, so that the time left soon rests on them all.
        firsts = [itertools.islice(batches, 1) for batches in by_point]
        for batch in itertools.chain(*firsts, *by_point):
            yield batch
            yield from self._ready_batches()

    def _cut(self, chunk: ChunkWork) -> Iterator[Batch]:
        batch = chunk.batch
        first = batch.start
        first_due = batch.start + min(item.reused for item in batch.items)
        while first < batch.stop:
            rows = self._rows_per_piece(batch, is_split=bool(chunk.stores))
            last = min(max(first, first_due) + rows, batch.stop)
            if not rows or (first, last) == (batch.start, batch.stop):
                break
            chunk.stores = chunk.stores or chunk.new_stores()
            chunk.rows_in_pieces = last - batch.start
            paths = {kind: store.path for kind, store in chunk.stores.items()}
            piece = replace(chunk.piece(first, last), pieces=paths)
            chunk.pieces_running += 1
            self._chunk_of[piece] = chunk
            yield piece
            first = last
        if chunk.stores:
            chunk.is_cut = True
            self._queue_if_ready(chunk)
        else:
            yield batch

    def _rows_per_piece(self, batch: Batch, is_split: bool) -> int:
        """Zero if the chunk's own task should compute the rows that are left."""
        rows = batch.stop - batch.start
        one_row = {item.step: item.row_s for item in batch.items if item.reused < rows}
        row_s = self._forecast.seconds(one_row)
        if self._forecast.is_a_guess(one_row):  # it may be slow, and the first pieces will tell
            return 1
        if row_s >= _SLOW_NETWORK_S:
            return max(1, int(min(self._short_task_s(), self._fair_share_s()) / row_s))
        files = sum(len(item.entry.arrays) for item in batch.items)
        if row_s < files * _LEAST_S_PER_FILE:  # too quick to be worth files of its own
            return 0
        longest_s = max(self._fair_share_s(), _SHORT_TASK_S)
        if not is_split and self._forecast.seconds(batch.load) <= 2 * longest_s:
            return 0  # the whole chunk is no more than one worker's share
        return max(1, int(longest_s / row_s))

    def _short_task_s(self) -> float:
        return max(_SHORT_TASK_S, _DRIVER_S * self._workers())

    def _fair_share_s(self) -> float:
        """Half of a worker's share of what is left. Tasks then shrink, and all end together."""
        return self._forecast.work_left_s(self._stages) / (2 * self._workers())

    def _joined(self, batches: Iterator[Batch]) -> Iterator[list[Batch]]:
        joined: list[Batch] = []
        for batch in batches:
            if joined and not self._fit_one_task([*joined, batch]):
                yield joined
                joined = []
            joined.append(batch)
            if not self._fit_one_task(joined):  # and so it need not wait for the next
                yield joined
                joined = []
        if joined:
            yield joined

    def _fit_one_task(self, batches: list[Batch]) -> bool:
        load = load_of(batches)
        if len(batches) > _MOST_JOINED or self._forecast.is_a_guess(load):
            return False
        return self._forecast.seconds(load) <= min(self._fair_share_s(), self._short_task_s())
