"""How fast a load can change with its Constants, by interval arithmetic on its form.

A smooth function of smooth Constants hides no pulse between two samples as long as the argument
of each `exp`, `sin` and the like changes little between them, anywhere in the mesh. An
`exp` may also rise or fall steeply, as long as its argument hardly bends.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_post_traversal

from ...common.checks import Array
from ..symbolic.blocks import ordered_arguments

_MAX_DEGREE = 8  # A product of more moving factors may itself be a narrow peak.
_BENT = 0.75**0.5  # Times the root of a second derivative: the rate that could hide as much.
_TRANSPARENT = (classes.Conj, classes.Real, classes.Variable, classes.Restricted)
_BOUNDED = (classes.Sin, classes.Cos, classes.Tanh, classes.Erf, classes.Atan)


@dataclass(frozen=True)
class _Range:
    """The range of a scalar over the mesh, for each piece of time.

    Attributes:
        speed: A bound on its rate of change.
        degree: How many moving factors it has.
        bend: A bound on its second derivative in time.
    """

    low: Any = -np.inf
    high: Any = np.inf
    speed: Any = 0.0
    degree: int = 0
    bend: Any = 0.0

    @property
    def most(self) -> Any:
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> Any:
        return np.maximum(np.maximum(self.low, -self.high), 0)


class FormRate:
    """The rate of change of one linear form."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form

    def constants(self) -> Array:
        """The entries of its Constants as they are now."""
        return np.concatenate([[], *(np.ravel(c.value) for c in self._form.constants())])

    def __call__(self, lows: Array, highs: Array, speeds: Array, bends: Array) -> Array:
        """Return the summed rates of all arguments by piece of time; infinite if one may jump.

        Args:
            lows: Lower bounds on `constants`, by entry and piece.
            highs: Upper bounds.
            speeds: Bounds on their rates of change.
            bends: Bounds on their second derivatives.
        """
        entries = iter(zip(lows, highs, speeds, bends, strict=True))
        known = {
            constant: {
                index: _Range(low, high, speed, int(speed.any()), bend)
                for index, (low, high, speed, bend) in zip(
                    np.ndindex(constant.ufl_shape), entries, strict=False
                )
            }
            for constant in self._form.constants()
        }
        if self._integrands is None:
            return np.full(lows.shape[1], np.inf)
        rate_of_change, ranges = np.zeros(lows.shape[1]), dict[Any, _Range]()
        nodes = (node for scalar in self._integrands for node in unique_post_traversal(scalar))
        with np.errstate(all="ignore"):
            for node in nodes:
                if node not in ranges:
                    operands = [ranges[operand] for operand in node.ufl_operands]
                    leaf = self._leaf(node, known)
                    ranges[node], own = (leaf, 0.0) if leaf else _operate(node, operands)
                    rate_of_change = rate_of_change + (
                        own if ranges[node].degree <= _MAX_DEGREE else np.inf
                    )
        return np.where(np.isnan(rate_of_change), np.inf, rate_of_change)

    @cached_property
    def _integrands(self) -> list[Any] | None:
        """The integrands written in scalars; None if UFL cannot write them so."""
        try:
            lowered = apply_derivatives(apply_algebra_lowering(self._form))
            return [expand_indices(integral.integrand()) for integral in lowered.integrals()]
        except (ValueError, NotImplementedError):
            return None

    @cached_property
    def _box(self) -> Array:
        """The lowest and the highest corner of its meshes."""
        meshes = [each.ufl_function_space().mesh for each in ordered_arguments(self._form)]
        points = np.vstack([mesh.geometry.x for mesh in meshes])
        box = np.array([(-points).max(0, initial=-np.inf), points.max(0, initial=-np.inf)], float)
        meshes[0].comm.Allreduce(MPI.IN_PLACE, box, MPI.MAX)
        return box * [[-1], [1]]

    def _leaf(self, node: Any, known: dict[Any, dict[tuple[int, ...], _Range]]) -> _Range | None:
        """The range of a number, or of an entry of a Constant or of the position."""
        holder, index = node, tuple[int, ...]()
        if isinstance(node, classes.Indexed):
            holder, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        if isinstance(holder, classes.Constant):
            entries = known[holder]
            speed = sum(entry.speed for entry in entries.values())
            whole = _Range(speed=speed, degree=1, bend=_unless_still(speed))
            return entries.get(index, whole)
        if isinstance(holder, classes.SpatialCoordinate) and index:
            return _Range(*self._box[:, index[0]])
        if isinstance(node, classes.RealValue | classes.Zero) and not node.ufl_shape:
            return _Range(np.float64(node), np.float64(node))
        return None


def _operate(node: Any, operands: list[_Range]) -> tuple[_Range, Any]:
    """The range of an operation, and the rate of change of its argument."""
    if isinstance(node, _TRANSPARENT):
        return operands[0], 0.0
    if isinstance(node, classes.Sum):
        a, b = operands
        speed, degree, bend = a.speed + b.speed, max(a.degree, b.degree), a.bend + b.bend
        return _Range(a.low + b.low, a.high + b.high, speed, degree, bend), 0.0
    if isinstance(node, classes.Product):
        is_square = node.ufl_operands[0] == node.ufl_operands[1]
        return _power(operands[0], 2.0) if is_square else (_product(*operands), 0.0)
    if isinstance(node, classes.Division):
        inverse, rate_of_change = _power(operands[1], -1.0)
        return _product(operands[0], inverse), rate_of_change
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        return _power(operands[0], float(node.ufl_operands[1]))
    if isinstance(node, classes.Sqrt):
        return _power(operands[0], 0.5)
    if isinstance(node, classes.Exp):
        (a,) = operands
        speed, bend = (_times(np.exp(a.high), each) for each in (a.speed, a.bend + a.speed**2))
        own = np.minimum(a.speed, _BENT * np.sqrt(a.bend))
        return _Range(np.exp(a.low), np.exp(a.high), speed, bend=bend), own
    if isinstance(node, _BOUNDED):  # Each is below 2, and so are its first two derivatives.
        (a,) = operands
        return _Range(-2.0, 2.0, 2 * a.speed, bend=2 * (a.bend + a.speed**2)), a.speed
    if isinstance(node, classes.Conditional):
        condition, a, b = operands
        speed = condition.speed + np.maximum(a.speed, b.speed)
        hull = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
        bend = condition.speed + np.maximum(a.bend, b.bend)
        return _Range(*hull, speed, max(a.degree, b.degree), bend), 0.0
    speed = _unless_still(sum(operand.speed for operand in operands))
    return _Range(speed=speed, bend=speed), speed


def _unless_still(speed: Any) -> Any:
    """Infinity, or zero where the speed is."""
    return np.where(speed == 0, 0, np.inf)


def _product(a: _Range, b: _Range) -> _Range:
    ends = np.broadcast_arrays(*(_times(x, y) for x in (a.low, a.high) for y in (b.low, b.high)))
    speed = _times(a.most, b.speed) + _times(b.most, a.speed)
    bend = _times(a.most, b.bend) + 2 * _times(a.speed, b.speed) + _times(b.most, a.bend)
    return _Range(np.min(ends, axis=0), np.max(ends, axis=0), speed, a.degree + b.degree, bend)


def _power(a: _Range, exponent: float) -> tuple[_Range, Any]:
    sizes = a.least**exponent, a.most**exponent
    low, high = np.minimum(*sizes), np.maximum(*sizes)
    if exponent % 2:
        low = np.where(a.low < 0, -high, low)
    slope = abs(exponent) * np.maximum(a.least ** (exponent - 1), a.most ** (exponent - 1))
    curvature = np.maximum(a.least ** (exponent - 2), a.most ** (exponent - 2))
    curvature = _times(abs(exponent * (exponent - 1)), curvature)
    bend = _times(slope, a.bend) + _times(curvature, a.speed**2)
    if exponent in range(_MAX_DEGREE + 1):
        return _Range(low, high, _times(slope, a.speed), int(exponent) * a.degree, bend), 0.0
    rate_of_change = max(abs(exponent), 1) * _times(1 / a.least, a.speed)
    return _Range(low, high, _times(slope, a.speed), bend=bend), rate_of_change


def _times(a: Any, b: Any) -> Any:
    """The product of two arrays, with zero for zero times infinity."""
    return np.where((a == 0) | (b == 0), 0, a * b)
