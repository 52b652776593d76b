"""The `cluster` keys: where the work runs. None of them changes a result."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cfpipe.config.fields import Section, Whole


def _matching(pattern: str, fix: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text!r} is not valid; {fix}")
        return text

    return AfterValidator(check)


def _seconds(walltime: str) -> int:
    days, _, clock = walltime.rpartition("-")
    hours, minutes, seconds = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + seconds


def _text(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


# These go into a job script as they are, so they may hold nothing that a shell would read.
Word = Annotated[str, _matching(r"\w[\w.,@:/+-]*", "use letters, digits and . , @ : / + - _")]
Memory = Annotated[str, _matching(r"(?i)\d+(\.\d+)? ?[MGT](i?B)?", "write it like 16GB")]
Walltime = Annotated[str, _matching(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", "write it like 01:30:00")]
Address = Annotated[
    str, _matching(r"((tcp|tls)://)?[\w.:\[\]-]+:\d+", "write it like tls://host:8786")
]
Lines = Annotated[
    tuple[Annotated[str, _matching(r"[^\n\r]+", "give one line an entry")], ...],
    BeforeValidator(_text),
]


class Cluster(Section):
    """Local workers, a job queue with its options, or the address of a running scheduler."""

    kind: Literal["local", "slurm", "pbs", "sge", "lsf", "htcondor"] = "local"
    address: Address | None = None
    queue: Word | None = None
    account: Word | None = None
    cores: Whole = Field(default=8, ge=1, le=4096)
    memory: Memory = "16GB"
    walltime: Walltime = "01:00:00"
    jobs: Whole = Field(default=4, ge=1, le=10_000)
    interface: Word | None = None
    scheduler_interface: Word | None = None
    parallel_environment: Word = "smp"
    directives: Lines = ()
    prologue: Lines = ()
    dashboard: bool = False
    setups_per_chunk: Annotated[Whole, Field(ge=1, le=100_000)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and self.kind != "local":
            raise ValueError(f"cluster.address: cannot be combined with {self.kind}; remove one")
        if self.walltime_s == 0:
            raise ValueError("cluster.walltime: is zero; write it like 01:30:00")
        return self

    @property
    def walltime_s(self) -> int:
        return _seconds(self.walltime)
