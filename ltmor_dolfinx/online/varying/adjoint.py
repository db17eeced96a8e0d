"""The adjoint problems under a schedule. The manual's page on the bound has the proof."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...common.checks import TINY, Array
from ...common.dense import outer_square
from ..bounds.adjoint import Adjoint
from ..dynamics import Dynamics
from ..integrators.history import ROUNDING, Norm
from .dynamics import VaryingDynamics
from .staircase import Staircase

_LEAST_SHARE = 0.05  # Of a sum of norms, for each when its square is split by Cauchy-Schwarz.
_PANEL_RATIO = 5.0  # Of the ends of a panel of lags, over which an exponential changes smoothly.
_CHUNK = 2048  # Steps of a scheme at a time, for the memory.
_FROZEN_REACH = 4.0  # A gain within this factor of a level's own residual falls with that.


class LevelAdjoint(Adjoint):
    """That at one value of the weights. What they depart from it, within a box, is a residual.

    A row of the outputs is a multiple of the one at that value, and a rest with the plain gain.
    """

    def __init__(self, run: VaryingDynamics, weights: Array, box: Array) -> None:
        system = run.system
        dynamics = Dynamics(system, run.values, run.tol, run.horizon, (weights, box))
        super().__init__(dynamics)
        self._swings = {term: np.abs(box - weights)[:, term].max() for term in run.swings}
        norms = system.output_norms @ np.abs(run.output_mixing).T
        norms /= np.sqrt(2 * run.mass_coercivity)
        self.plain = run.peak_weights @ norms
        rows = np.linalg.norm(system.residual[..., self._outputs], axis=1)
        self.dual_norms = run.output_rows(rows + system.defects[:, self._outputs], magnitudes=True)
        self.dual_norms /= np.sqrt(run.coercivity)
        self._scales, self._rests = _multiples(dynamics.weights, run, norms)

    @cached_property
    def _images(self) -> list[Norm]:
        """From the modes to `A_q^T z`, times the swing of each term."""
        generators = self.dynamics.system.residual[..., self._transposed]
        swings = ((term, swing) for term, swing in self._swings.items() if swing)
        return [Norm(swing * generators[term] @ self.modes.shapes) for term, swing in swings]

    def _defect_norm(self, defects: Array, operator: Array) -> Norm:
        """By Cauchy-Schwarz over the generators, which lets the modes cancel."""
        return Norm(np.sqrt(np.count_nonzero(defects)) * defects[:, None] * operator)

    def _bounds(self, norm: Norm) -> Array:
        magnitudes = np.linalg.norm(norm.operator, axis=0) @ self._sizes
        return np.sqrt(self._squares(norm) + ROUNDING * magnitudes**2)

    @cached_property
    def _swing_defects(self) -> Array:
        defects = self.dynamics.system.defects[:, self._transposed]
        return sum((swing * defects[term] for term, swing in self._swings.items()), 0 * defects[0])

    @cached_property
    def _drift(self) -> Array:
        """The norm in time of the sum of `d_q A_q^T z`, for any departures within the box."""
        defects, shapes = self._swing_defects, self.modes.shapes
        drift = np.minimum(
            defects @ np.abs(shapes) @ self._sizes, self._bounds(self._defect_norm(defects, shapes))
        )
        return sum(map(self._bounds, self._images), drift) / np.sqrt(self.dynamics.coercivity)

    def gains_after(self, earlier: Array | float) -> Array:
        """If the visits before this one add `earlier` to the square of the residual."""
        own = self._running + self._running_defects.sum(axis=0) + self._drift
        return self._scales * self._shared(np.sqrt(own**2 + earlier)) + self._rests

    @property
    def drift_gains(self) -> Array:
        """What the width of the box adds to the gains."""
        return np.minimum(self.plain, self._scales * self._drift + self._rests)

    @property
    def own_gains(self) -> Array:
        """What a larger `W` takes out of them."""
        return self._scales * self._shared(self._running)

    @cached_property
    def integrals(self) -> Array:
        """See `Adjoint.integrals`."""
        return self._scales * super().integrals

    @cached_property
    def _form(self) -> Array:
        """On the modes: at least the square of the dual norm of the whole residual of `z`."""
        defects, modes = self.dynamics.defects, self.modes
        norms = [
            self.residual,
            *self._images,
            self._defect_norm(defects[self._transposed] + self._swing_defects, modes.shapes),
            self._defect_norm(defects[self._inertia], modes.shapes * modes.rates),
        ]
        sizes = np.array([np.sum(self._bounds(norm) / self.plain.clip(TINY)) for norm in norms])
        shares = sizes + _LEAST_SHARE * sizes.sum() + TINY
        forms = (
            norm.form * (shares.sum() / share) for norm, share in zip(norms, shares, strict=True)
        )
        return np.asarray(sum(forms)) / self.dynamics.coercivity

    @cached_property
    def _sums(self) -> Array:
        return self._decay[:, None] + self._decay.conj()

    @cached_property
    def _panels(self) -> Array:
        """By panel of lags, the integrals of the products of two modes."""
        first, last = 1 / np.abs(self._decay).max(), 1 / self._decay.real.min()
        lags = first * _PANEL_RATIO ** np.arange(1 + np.log(last / first) / np.log(_PANEL_RATIO))
        decays = np.exp(-np.append(0, lags)[:, None] * self._decay)
        tails = decays[:, :, None] * decays[:, None].conj() / self._sums
        return -np.diff(tails, axis=0, append=0)

    def visit(self, gramian: Array, times: Array, weight: float | None) -> tuple[Array, Array]:
        """Go through a visit, which is exact or has steps between `times`.

        Args:
            gramian: The square of the residual over all earlier times, as a form on `z` in `W`.
            times: At least its start and its end.
            weight: Theta, for steps.

        Returns:
            That form at its end; and by output, the most that it gives for any time in between.
        """
        modes, starts = self.modes, self.modes.gains
        form = modes.shapes.T @ gramian @ modes.shapes.conj()
        roots = np.sqrt(np.abs(form.diagonal()))
        if weight is None:
            # A square that dies away is at most the integral of the size of its derivative.
            forms, values = form * self._panels, np.hstack([starts, self._decay[:, None] * starts])
            squares = np.abs(np.einsum("io,pio->po", values, forms @ values.conj()))
            doubts = np.sqrt(np.abs(np.einsum("pii->pi", forms))) @ np.abs(values)
            sizes, slopes = np.hsplit(np.sqrt(squares + ROUNDING * doubts**2), 2)
            most, left = 2 * np.sum(sizes * slopes, axis=0), np.exp(-self._decay * np.ptp(times))
            integrals = (1 - np.outer(left, left.conj())) / self._sums
        else:
            steps, abscissa = np.diff(times), self.dynamics.abscissa
            means = 1 / (1 + weight * modes.rates[:, None] * steps)
            factors = (1 - modes.rates[:, None] * steps * means) * np.exp(-abscissa * steps)
            since, until = (np.cumprod(each, axis=1) for each in (factors, factors[:, ::-1]))
            states = (start[:, None] * since for start in starts.T)
            most = np.array([np.abs(np.sum(z * (form @ z.conj()), axis=0)).max() for z in states])
            means[:, :-1] *= until[:, -2::-1] if len(steps) > 1 else 1
            left, integrals = since[:, -1], outer_square(means * np.sqrt(steps))
        most += ROUNDING * (roots @ np.abs(starts)) ** 2
        form = form * np.outer(left, left.conj()) + self._form * integrals
        gramian = (modes.coordinates.T @ form @ modes.coordinates.conj()).real
        roots = roots * np.abs(left) + np.sqrt(
            np.abs(self._form.diagonal() / self._sums.diagonal())
        )
        rounding = ROUNDING * np.sum((roots @ np.abs(modes.coordinates)) ** 2)
        return gramian + rounding * np.eye(len(gramian)), most


def _multiples(weights: Array, run: VaryingDynamics, norms: Array) -> tuple[Array, Array]:
    """By row: the largest multiple of that at `weights` over a run, and the norm of the rest.

    The multiple is 1, or follows the weight of one term; whichever leaves the least.
    """
    scales, rests = [1.0], [np.abs(run.extremes - weights).max(axis=0) @ norms]
    for term in (term for term in run.swings if weights[term]):
        ratios = run.extremes[:, term] / weights[term]
        misfits = np.abs(run.extremes - ratios[:, None, None] * weights).max(axis=(0, 1))
        misfits[term] = 0
        scales.append(np.abs(ratios).max())
        rests.append(misfits @ norms)
    return np.array(scales)[np.argmin(rests, axis=0)], np.min(rests, axis=0)


class ScheduledAdjoint(LevelAdjoint):
    """That at the middle of the schedule or, where its gain is less, one that follows a staircase.

    Args:
        run: The system.
        steps: The times and the theta of a scheme, if there is one.
    """

    def __init__(self, run: VaryingDynamics, steps: tuple[Array, float] | None = None) -> None:
        super().__init__(run, run.weights, run.extremes)
        self._run, self._steps = run, steps

    @cached_property
    def _stairs(self) -> Staircase:
        return Staircase.of(self._run.schedule, self._steps)

    @cached_property
    def _levels(self) -> list[LevelAdjoint]:
        # With a singular mass, the rows of the outputs are those of the middle alone.
        if not len(self._decay) or self._run.system.massless or len(self._stairs.boxes) == 1:
            return [self]
        return [LevelAdjoint(self._run, box.mean(axis=0), box) for box in self._stairs.boxes]

    def _visits(self) -> Iterator[tuple[int, Array]]:
        stairs = self._stairs
        most = len(stairs.times) if stairs.weight is None else _CHUNK
        for level, first, last in zip(
            stairs.levels, stairs.firsts, stairs.firsts[1:], strict=False
        ):
            for start in range(first, last, most):
                yield level, stairs.times[start : min(start + most, last) + 1]

    @cached_property
    def other_gains(self) -> Array:
        """They go with `integrals`, which are those at the middle."""
        return np.minimum(self.plain, self.gains_after(0.0)) if len(self._decay) else self.plain

    @cached_property
    def gains(self) -> Array:
        """See `Adjoint.gains`."""
        levels, size = self._levels, self._run.system.dimension
        if len(levels) == 1:
            return self.other_gains
        gramian, earlier = np.zeros((size, size)), np.zeros((len(levels), len(self.plain)))
        for level, times in self._visits():
            gramian, most = levels[level].visit(gramian, times, self._stairs.weight)
            earlier[level] = np.maximum(earlier[level], most)
        gains = [level.gains_after(most) for level, most in zip(levels, earlier, strict=True)]
        return np.fmin(self.other_gains, np.max(gains, axis=0))

    @property
    def least_gains(self) -> Array:
        """With what the switches add, which no level's own residual shows."""
        drifts = np.max([each.drift_gains for each in self._levels], axis=0)
        own = np.max([each.own_gains for each in self._levels], axis=0)
        return np.maximum(drifts, self.gains - _FROZEN_REACH * own)

    def worst(self, output: int) -> Adjoint:
        """See `Adjoint.worst`."""
        return max(self._levels, key=lambda level: level.own_gains[output])

    def snapshots(self, output: int) -> Array:
        """Those of each level."""
        parts = [Adjoint.snapshots(level, output) for level in self._levels]
        return np.hstack(parts) / np.sqrt(len(parts))
