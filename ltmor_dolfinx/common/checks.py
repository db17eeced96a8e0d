"""Checks of plain arguments, and the warning of every layer."""

import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
EPS = float(np.finfo(float).eps)
HAS_EXTENDED_FLOATS = bool(np.finfo(np.longdouble).eps < EPS)
ROUNDING = 8 * EPS
"""The allowance for a short sum of products, relative to its terms."""
ASSEMBLY_ROUNDING = 64 * EPS
"""The relative rounding of an assembled entry or row, a sum over cells and quadrature points."""
TIME_ROUNDING = 4 * EPS
"""The relative rounding of a difference of two times."""
TINY = 1e-300
"""A number to take in place of a divisor of zero."""
UNBOUNDED = 1e100
"""A number to take in place of infinity, which a factor of zero would turn into NaN."""

_IMAGINARY_ROUNDING = 8 * EPS  # What complex arithmetic leaves on a real result.


class AccuracyWarning(UserWarning):
    """A bound is above its tolerance, or the answer may be wrong in a way that no bound covers."""


def warn_of_accuracy(message: str | None) -> None:
    """Give an `AccuracyWarning` if there is a message. It points to the caller of the library."""
    if not message:
        return
    frame, level, package = sys._getframe(), 1, __name__.partition(".")[0]
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def complex_refusal(what: str) -> ValueError:
    """The error for a complex coefficient."""
    return ValueError(
        f"{what} is complex, but only real problems are supported. Write the real and the "
        "imaginary part as two fields."
    )


def real_array(values: Any, what: str) -> Array:
    """`values` as finite doubles. A complex type with no imaginary part is accepted."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{what} must hold real numbers, not {type(values).__name__}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} is not finite: it holds NaN or infinity. Correct the data.")
    if array.dtype.kind == "c":
        real, imaginary = (np.abs(part).max(initial=0) for part in (array.real, array.imag))
        if imaginary > _IMAGINARY_ROUNDING * real:
            raise complex_refusal(what)
        array = array.real.copy()
    return array.astype(float, copy=False)


def real_number(value: Any, what: str) -> float:
    """`value` as one finite double."""
    if isinstance(value, bool) or np.ndim(value) != 0:
        raise TypeError(f"{what} must be one real number, not {type(value).__name__}.")
    return float(real_array(value, what))


def positive_number(value: Any, what: str) -> float:
    """`value` as one finite double above zero."""
    number = real_number(value, what)
    if number <= 0:
        raise ValueError(f"{what} must be positive, but is {number:g}.")
    return number


def positive_integer(value: Any, what: str) -> int:
    """`value` as an integer of at least one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an integer, not {type(value).__name__}.")
    if int(value) < 1:
        raise ValueError(f"{what} must be at least 1, but is {value}.")
    return int(value)


def ascending(values: Any, what: str) -> Array:
    """A copy of `values`, which must be a strictly ascending sequence."""
    array = np.array(real_array(values, what))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{what} must be a non-empty 1D sequence, but has shape {array.shape}.")
    stalls = np.flatnonzero(array[1:] <= array[:-1])
    if stalls.size:
        i = stalls[0] + 1
        raise ValueError(
            f"{what} must ascend, but entry {i} is {array[i]:.15g} after {array[i - 1]:.15g}. "
            "Sort them and remove repeats."
        )
    return array


def output_times(values: Any) -> Array:
    """The `times` argument of a solve."""
    times = ascending(values, "times")
    if times[0] < 0:
        raise ValueError(f"times must not be negative, but start at {times[0]:g}: u0 is at t = 0.")
    return times


def frequencies(values: Any) -> Array:
    """The `hertz` argument of a frequency response: one frequency or several, in any order."""
    hertz = np.array(real_array(values, "hertz"), ndmin=1)
    if hertz.ndim != 1 or not hertz.size:
        raise ValueError(f"hertz must be a non-empty 1D sequence, but has shape {hertz.shape}.")
    if hertz.min() < 0:
        raise ValueError(f"hertz must not be negative, but holds {hertz.min():g}.")
    return hertz


def listing(names: Iterable[str]) -> str:
    """Names for an error message."""
    return ", ".join(map(repr, names)) or "none"


def known_names(given: Any, known: Iterable[str], kind: str) -> dict[str, Any]:
    """The mapping `given` (or None), whose keys must all be among `known`."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise TypeError(f"{kind}s must be a dict from name to value, not {type(given).__name__}.")
    known = list(known)
    for name in given:
        if name not in known:
            raise ValueError(f"Unknown {kind} {name!r}. The known {kind}s are: {listing(known)}.")
    return dict(given.items())
