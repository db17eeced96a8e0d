"""`functools.lru_cache` for one object, in a form that can be pickled and copied."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """A function that keeps its last `size` results. A copy or a pickle starts with none."""

    def __init__(self, function: Callable[..., Result], size: int | None) -> None:
        self._function, self._size = function, size

    @cached_property
    def _cached(self) -> Any:
        """The cache. It is made at the first call, since many are never called."""
        return lru_cache(self._size)(self._function)

    def __call__(self, *arguments: Any) -> Result:
        """Return the function's result, which is computed only if it is not kept."""
        return self._cached(*arguments)

    @property
    def count(self) -> int:
        """The number of results that are kept."""
        return self._cached.cache_info().currsize

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._function, self._size)
