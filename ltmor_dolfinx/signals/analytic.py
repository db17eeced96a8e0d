"""A signal whose Laplace transform is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Analytic:
    """A function of time together with its Laplace transform.

    `MobiusRule` uses the transform. Everything else uses `f` alone.

    Args:
        f: The signal, a function of `t`.
        laplace: Its transform, a function of one complex `s`.
    """

    f: Callable[[Any], Any]
    laplace: Callable[[complex], complex]

    def __post_init__(self) -> None:
        if not callable(self.f) or not callable(self.laplace):
            raise TypeError("Analytic takes two functions: f(t) and its transform laplace(s).")

    def __call__(self, t: Any) -> Any:
        """The signal at `t`."""
        return self.f(t)
