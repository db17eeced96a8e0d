"""Linear functions of the signals and the modes, and their derivatives in time."""

from dataclasses import dataclass

import numpy as np

from ...common.checks import Array


@dataclass(frozen=True, eq=False)
class ModalRows:
    """The real part of `on_modes @ z`, plus each of `on_signals` times a derivative of `b`.

    Attributes:
        on_signals: For `b`, `b'` and so on.
        on_modes: For the modes with these `rates` and `gains`.
    """

    on_signals: tuple[Array, ...]
    on_modes: Array
    rates: Array
    gains: Array

    def derivative(self, order: int = 1) -> "ModalRows":
        """Return the rows of a derivative in time, by `z' = gains @ b - rates * z`."""
        on_signals, on_modes = self.on_signals, self.on_modes
        for _ in range(order):
            on_signals, on_modes = (
                ((on_modes @ self.gains).real, *on_signals),
                -on_modes * self.rates,
            )
        return ModalRows(on_signals, np.asarray(on_modes), self.rates, self.gains)
