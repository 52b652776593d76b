"""How long the rest of a run will take, from how long its work has taken so far.

Work is counted in *nominal* seconds, which a formula gives beforehand. Each task comes back with
the seconds that it really took. Their ratio is the *pace*, which is kept for each step.
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

#: A pace from less work than this says little of the machine.
_ENOUGH_S = 1.0
#: Of a time left. The rest is from formulas, which may be five times too high for an unusual study.
_LEAST_TIMED_SHARE = 0.25


class Step(NamedTuple):
    """A kind of work, such as one scheme's solves.

    No formula knows how the time of a user's code depends on a network's size or on its own
    parameters. So such a step has a `variant` that names them, and each variant is timed.

    A formula may be far off where it promises little work, and right where it promises much. So
    steps are also timed apart by their `scale`, the order of magnitude of one network's work.
    """

    stage: str
    label: str
    variant: str | None = None
    scale: int = 0


#: Nominal seconds, by step.
Load = Mapping[Step, float]


@dataclass
class Timing:
    nominal_s: float = 0.0
    measured_s: float = 0.0

    def add(self, other: "Timing") -> None:
        self.nominal_s += other.nominal_s
        self.measured_s += other.measured_s

    @property
    def pace(self) -> float:
        return self.measured_s / self.nominal_s


@dataclass
class Workload:
    """What one stage has to do.

    load      of its tasks
    tasks     the most that it can be cut into, and so the most workers that it can use
    serial_s  nominal seconds in the run's own process
    within    the stage whose tasks do this work in passing; once they are timed, they include it
    """

    load: dict[Step, float] = field(default_factory=lambda: defaultdict(float))
    tasks: int = 0
    serial_s: float = 0.0
    within: str = ""


class Forecast:
    """`ahead` has the stages that are not finished, and is used up as their tasks finish."""

    def __init__(self) -> None:
        self.ahead: dict[str, Workload] = {}
        self._done_s = 0.0
        self._by_step: dict[Step, Timing] = defaultdict(Timing)
        self._by_label: dict[tuple[str, str], Timing] = defaultdict(Timing)
        self._machine_pace = 1.0
        self._running: dict[Hashable, tuple[Load, float]] = {}

    def begin(self, task: Hashable, load: Load) -> None:
        self._running[task] = load, time.monotonic()

    def restart_clocks(self) -> None:
        """After a wait that was no work, which would otherwise make the running tasks overdue."""
        for task, (load, _) in self._running.items():
            self.begin(task, load)

    def end(self, task: Hashable) -> None:
        load, _ = self._running.pop(task)
        self._done_s += self.seconds(load)
        for step, nominal_s in load.items():
            workload = self.ahead.get(step.stage)
            if workload and step in workload.load:
                left_s = workload.load[step] - nominal_s
                # The driver's share of the stage is taken to shrink with the workers' share.
                workload.serial_s *= max(1 - nominal_s / sum(workload.load.values()), 0)
                workload.load[step] = left_s
                if left_s < 1e-9:
                    del workload.load[step]

    def finish(self, stage: str) -> None:
        self.ahead = {name: x for name, x in self.ahead.items() if stage not in (name, x.within)}

    def learn(self, timings: Mapping[Step, Timing]) -> None:
        for step, timing in timings.items():
            self._by_step[step].add(timing)
            self._by_label[step.stage, step.label].add(timing)
        stages = {step.stage for step in timings}
        self.ahead = {name: x for name, x in self.ahead.items() if x.within not in stages}
        # The geometric mean over cfpipe's own steps, so that one poor formula does not decide it.
        ours = [timing for step, timing in self._by_step.items() if step.variant is None]
        logs = sum(each.nominal_s * math.log(max(each.pace, 1e-3)) for each in ours)
        self._machine_pace = math.exp(logs / (_ENOUGH_S + sum(each.nominal_s for each in ours)))

    def _pace(self, step: Step) -> float:
        timing = self._by_step.get(step)
        if timing is None and step.variant is not None:
            timing = self._by_label.get((step.stage, step.label))
        return timing.pace if timing else self._machine_pace

    def seconds(self, load: Load) -> float:
        """On one worker. A user's block that is not timed yet counts as a built-in one."""
        return sum(nominal_s * self._pace(step) for step, nominal_s in load.items())

    def is_a_guess(self, load: Load) -> bool:
        """Whether it runs code of a user's that has not been timed at that variant."""
        return any(step.variant is not None and step not in self._by_step for step in load)

    def work_left_s(self, stages: Collection[str]) -> float:
        """On one worker."""
        return sum(self.seconds(self.ahead[stage].load) for stage in stages if stage in self.ahead)

    @property
    def share_done(self) -> float:
        total_s = self._done_s + self.work_left_s(self.ahead)
        return self._done_s / total_s if total_s else 0.0

    def can_tell(self, stages: Collection[str]) -> bool:
        """Whether all of the users' code in these stages has been timed, and enough of ours."""
        loads = [self.ahead[stage].load for stage in stages if stage in self.ahead]
        if any(map(self.is_a_guess, loads)):
            return False
        timed = {step: load[step] for load in loads for step in load if step in self._by_step}
        return self.seconds(timed) >= _LEAST_TIMED_SHARE * self.work_left_s(stages)

    def time_left_s(self, stages: Collection[str], workers: int) -> float:
        """Until these stages end, which run one after the other."""
        now, total_s = time.monotonic(), 0.0
        for stage in filter(self.ahead.__contains__, stages):
            workload = self.ahead[stage]
            work_s, longest_s = self.seconds(workload.load), 0.0
            for load, began in self._running.values():
                own_s = self.seconds({x: load[x] for x in load if x.stage == stage})
                # A task that is overdue is taken to need as long again as it is late.
                left_s = max(abs(own_s - (now - began)), own_s / 4) if own_s else 0.0
                work_s += left_s - own_s
                longest_s = max(longest_s, left_s)
            busy = max(min(workers, workload.tasks), 1)
            total_s += max(work_s / busy, longest_s) + workload.serial_s * self._machine_pace
        return total_s
