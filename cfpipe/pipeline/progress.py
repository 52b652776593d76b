"""Progress of a stage, on the terminal and in its log."""

import sys
import time
from contextlib import suppress
from pathlib import Path

_INTERVAL_S = 3


class Progress:
    """Without a `log`, it is silent."""

    def __init__(self, stage: str, log: Path | None = None) -> None:
        self.stage, self.log = stage, log
        self.start(0)
        self._began = self._shown = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def start(self, total: int, unit: str = "networks") -> None:
        self.total, self.done, self.unit = total, 0, unit

    def advance(self, count: int) -> None:
        self.done += count
        # Long runs report less often, so that their logs stay short.
        if time.monotonic() - self._shown > max(_INTERVAL_S, min(self.seconds / 10, 60)):
            self.say(f"{self.done} of {self.total} {self.unit} after {self.seconds:.0f} s")

    def say(self, message: str) -> None:
        self._shown = time.monotonic()
        if self.log:
            print(f"{self.stage}: {message}", file=sys.stderr, flush=True)
            with suppress(OSError), self.log.open("a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%F %T')} {message}\n")
