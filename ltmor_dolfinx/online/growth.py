"""How fast errors can grow, where the energy at `s = 1 / T` is not positive."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Growth:
    """The energy is `a_sym + (1 / T + shift) m`. Errors grow as `gain * exp((1 / T + rate) t)`.

    The theorem gives `rate = shift` and a gain of 1. Any other values are estimates.

    Attributes:
        doubt: Why they are not proved, if so.
    """

    shift: float = 0.0
    rate: float = 0.0
    gain: float = 1.0
    doubt: str | None = None

    @property
    def is_proved(self) -> bool:
        """Whether the bounds are those of the theorem."""
        return self.doubt is None
