"""Stability constants of a reduced system, and their values at any weights of its terms."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array

MOST_GROWTH = 12.0
"""The largest rate of growth times `T`. The bound pays its exponential, in digits."""


def growth_refusal(rate: float, place: str) -> ValueError:
    """Return the error for a wave that grows too fast, perhaps at some values of the parameters."""
    return ValueError(
        f"The motion is unstable{f' at {place}' if place else ''}: it grows like "
        f"exp({rate:.3g} t), beyond the limit of exp({MOST_GROWTH:g}) by t_end. If that is real, "
        f"as for a rotor past its threshold, cut t_end to under {MOST_GROWTH / rate:.2g}."
    )


@dataclass(frozen=True)
class Growth:
    """How fast errors can grow, where the energy at `s = 1 / T` is not positive.

    The energy is `a_sym + (1 / T + shift) m`, and errors grow as `gain * exp((1 / T + rate) t)`.
    The theorem gives `rate = shift` and a gain of 1. Any other values are estimates, and
    a gain other than 1 comes only from a file of format version 4 or 5.

    Attributes:
        why_estimated: The reason why the values are not proved; None if they are.
    """

    shift: float = 0.0
    rate: float = 0.0
    gain: float = 1.0
    why_estimated: str | None = None

    @property
    def is_proved(self) -> bool:
        """Whether the bounds are those of the theorem."""
        return self.why_estimated is None


@dataclass(frozen=True, eq=False)
class Stability:
    """What the error bounds need to know of the full problem's operators.

    Attributes:
        growth: The growth of errors that the energy and the bounds allow for.
        energy_limits: The three rows that `coercivity_at` takes, for the energy `E`.
        mass_limits: The three rows that `coercivity_at` takes, for the mass.
        fastest_rate: An upper bound on the reference `E` as a multiple of the reference `M`.
        decay_rate: A lower bound on `a_sym` over `m`, within the ranges of the parameters.
        anchors: For each component that may be insulated or free, and each affine term: whether
            that term resists a uniform field. None if no such component is known.
    """

    growth: Growth
    energy_limits: Array
    mass_limits: Array
    fastest_rate: Array
    decay_rate: float = -np.inf
    anchors: Array | None = None


def coercivity_at(limits: Array, weights: Array) -> float:
    """A lower bound on an operator at `weights`, as a multiple of the reference operator.

    Args:
        limits: Three rows: the reference weights, and for each term a lower and an upper bound on
            it as a multiple of the reference operator.
        weights: The coefficient of each term.
    """
    return split_off_reference(limits, weights)[0]


def least_coercivity(limits: Array, extremes: Array) -> float:
    """Return a lower bound on an operator over the reference, for all weights in `extremes`."""
    reference = limits[0]
    scales = np.append(extremes[:, reference != 0] / reference[reference != 0], 0)
    excess = extremes[:, None] - scales[:, None] * reference
    return float((scales + (excess * limits[1:, None, None]).min(axis=(0, 1)).sum(axis=1)).max())


def split_off_reference(limits: Array, weights: Array) -> tuple[float, Array]:
    """Return `coercivity_at`, and by term the weight that this bound leaves unused."""
    reference, lowest, highest = limits
    # For any c: operator = c * reference + sum (weight - c * reference weight) * term.
    scales = np.append(weights[reference != 0] / reference[reference != 0], 0)
    excess = weights - scales[:, None] * reference
    bounds = scales + np.minimum(excess * lowest, excess * highest).sum(axis=1)
    return float(bounds.max()), excess[bounds.argmax()].clip(0)
