"""Progress of a run: one bar on a terminal, a few plain lines elsewhere, and all of it in a log."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

_FIRST_LINE_S = 5
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


def in_words(seconds: float) -> str:
    for unit, size in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.{int(seconds < 10 * size and unit != 'min')}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class Progress:
    """Work is counted in expected seconds.

    It is `shown` if it has a `log`, and by default also if it has a name and someone is watching.
    """

    def __init__(self, name: str = "", log: Path | None = None, shown: bool | None = None) -> None:
        self.name, self.log = name, log
        self._watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.shown = bool(log or (name and self._watched)) if shown is None else shown
        self.total = self.done = 0.0
        self._began = self._shown = time.monotonic()
        self._first: tuple[float, float] | None = None
        self._bar: Any = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def expect(self, cost: float) -> None:
        self.total += cost

    def advance(self, cost: float) -> None:
        self.done += cost
        if self._first is None and cost:  # the time until then went on starting and compiling
            self._first = time.monotonic(), self.done
        self.show()

    def _left(self) -> str:
        if self._first is None or self.done < 1.5 * self._first[1]:
            return "starting"
        pace = (time.monotonic() - self._first[0]) / (self.done - self._first[1])
        return f"about {in_words(pace * (self.total - self.done))} left"

    def show(self) -> None:
        if not self.shown or self.seconds < 1:
            return
        share = min(self.done / self.total, 1) if self.total > 0 else 0
        if self._watched:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    desc=self.name, total=1, bar_format=_BAR, leave=False, dynamic_ncols=True
                )
            self._bar.n = share
            self._bar.set_postfix_str(self._left())
        # Lines come ever more rarely, so that a long run's log stays short.
        elif time.monotonic() - self._shown > max(_FIRST_LINE_S, min(self.seconds / 2, 1800)):
            self.say(f"{share:.0%} after {in_words(self.seconds)}, {self._left()}")

    def say(self, message: str) -> None:
        self._shown = time.monotonic()
        if self._bar is not None:
            self._bar.write(f"{self.name}: {message}", file=sys.stderr)
        elif self.shown:
            print(f"{self.name}: {message}", file=sys.stderr, flush=True)
        self.note(message)

    def note(self, message: str, log: Path | None = None) -> None:
        """For a log alone."""
        if log := log or self.log:
            with suppress(OSError), log.open("a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%F %T')} {message}\n")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
