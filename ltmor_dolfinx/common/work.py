"""A budget for dense work. It is counted from sizes, so the same input always ends the same way."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class TooCostlyError(Exception):
    """The work that was about to start would not fit into the budget."""


@dataclass
class Budget:
    """Seconds on a usual core: for all work on this rank, and so far."""

    total: float
    spent: float = 0.0


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def spending(budget: Budget) -> Iterator[None]:
    """Count each `charge` inside against a budget."""
    token = _CURRENT.set(budget)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def charge(seconds: float, repeats: int = 1) -> None:
    """Count work before it is done, on one rank. Without a budget nothing happens.

    Args:
        seconds: The work.
        repeats: How often at least such work must be done before it is of any use.

    Raises:
        TooCostlyError: If it does not fit. So call it only where errors reach all ranks.
    """
    if (budget := _CURRENT.get()) is None:
        return
    if budget.spent + seconds > budget.total or repeats * seconds > budget.total:
        raise TooCostlyError
    budget.spent += seconds
