"""One candidate's result in a search's loop, which pays only for the fields that it reads."""

from collections.abc import Callable
from typing import Any, Self

from cfpipe.metrics.result import FIELDS, Result, field_of_member

_ACCOUNTED = "ee", "components_w", "metrics"
#: Assigns to an attribute of a frozen dataclass.
_set = object.__setattr__


class LazyResult(Result):
    """The only member of a batch. A field is copied from the batch when it is first read."""

    _batch: Result
    _account: Callable[[], Result] | None

    @classmethod
    def of(cls, batch: Result, account: Callable[[], Result]) -> Self:
        """`account` gives the batch with its power, EE and metrics."""
        result = object.__new__(cls)  # `__init__` would set every field
        _set(result, "_batch", batch)
        _set(result, "_account", account)
        _set(result, "gain", batch.gain.copy())  # the only array that the user has too
        return result

    def read_field(self, name: str) -> Any:
        """Copy a field from the batch, and keep it. The first of `_ACCOUNTED` runs the blocks."""
        account = self._account  # read once, since another thread may clear it
        if name in _ACCOUNTED and account is not None:
            _set(self, "_batch", account())
            _set(self, "_account", None)
        value = field_of_member(self._batch, name, index=0)
        _set(self, name, value)
        return value

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """So that `vars` gives every field, as it does of a plain result."""
        return {name: getattr(self, name) for name in FIELDS}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle is a plain `Result`, with every field read."""
        return Result, tuple(getattr(self, name) for name in FIELDS)


class _Unread:
    """Python asks this for a field until the result has a value of its own under that name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: LazyResult | None, owner: type) -> Any:
        return self if result is None else result.read_field(self._name)


for _name in FIELDS:
    setattr(LazyResult, _name, _Unread(_name))
