"""The adjoint problems under a schedule, which is taken as a staircase of a few levels."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ...common.checks import ROUNDING, TINY, Array
from ...common.dense import outer_square
from ...integrate.modal.states import ModalStates
from ...integrate.norms import Norm
from ...rom.galerkin import GalerkinSystem
from ...rom.parameters.setting import Setting
from ..dual_residual import DualResidual, constants_at
from ..horizon import Horizon
from .adjoint import Adjoint
from .staircase import Staircase

_LEAST_SHARE = 0.05  # Of a sum of norms, for each when its square is split by Cauchy-Schwarz.
_PANEL_RATIO = 5.0  # Of the ends of a panel of lags, over which an exponential changes smoothly.
_CHUNK = 2048  # Steps of a scheme at a time, for the memory.
_FROZEN_REACH = 4.0  # A gain within this factor of a level's own residual falls with that.


class Level:
    """The adjoint problem at one value of the weights, for times at which they stay in a box.

    Their deviation from that value counts as a further residual. A row of the outputs is a
    multiple of the row at that value, plus a rest that has the plain gain.

    Attributes:
        adjoint: The problem at that value.
        plain: The gains for any residual, over the whole schedule.
        scales: By output, the largest of those multiples.
    """

    def __init__(
        self, run: DualResidual, tol: float, horizon: Horizon | None, weights: Array, box: Array
    ) -> None:
        system, varying = run.system, run.galerkin
        frozen = GalerkinSystem(
            system, Setting.fixed(system.parameters, varying.setting.middle), weights
        )
        dual = DualResidual(ModalStates(frozen, tol), constants_at(frozen, horizon, box))
        self.adjoint, self._coercivity = Adjoint(dual), dual.constants.coercivity
        self._deviations = {q: np.abs(box - weights)[:, q].max() for q in varying.max_deviations}
        norms = system.outputs.norms @ np.abs(varying.mixing.matrix).T
        norms /= np.sqrt(2 * run.constants.mass_coercivity)
        self.plain = varying.peak_weights @ norms
        self.scales, self._rests = _multiples(weights, varying, norms)
        self._transposed = system.residual[self.adjoint.transposed]

    @cached_property
    def _images(self) -> list[Norm]:
        """Norms of `A_q^T z` on the modes, each times the largest deviation of its term."""
        images, shapes = self._transposed.coordinates, self.adjoint.modes.shapes
        return [
            Norm(most * images[term] @ shapes) for term, most in self._deviations.items() if most
        ]

    def _bounds(self, norm: Norm) -> Array:
        magnitudes = np.linalg.norm(norm.operator, axis=0) @ self.adjoint.sizes
        return np.sqrt(self.adjoint.squares(norm) + ROUNDING * magnitudes**2)

    @cached_property
    def _image_errors(self) -> Array:
        """The solver errors of `_images`, summed over the terms."""
        errors = self._transposed.solver_errors
        return sum((most * errors[term] for term, most in self._deviations.items()), 0 * errors[0])

    @cached_property
    def _drift(self) -> Array:
        """The norm in time of the sum of `d_q A_q^T z`, for any deviations within the box."""
        errors, shapes = self._image_errors, self.adjoint.modes.shapes
        crude = errors @ np.abs(shapes) @ self.adjoint.sizes
        drift = np.minimum(crude, self._bounds(_error_norm(errors, shapes)))
        return sum(map(self._bounds, self._images), drift) / np.sqrt(self._coercivity)

    def gains_after(self, earlier: Array | float) -> Array:
        """Return the gains if earlier intervals add `earlier` to the square of the residual."""
        own = self.adjoint.running_bound + self._drift
        return self.scales * self.adjoint.shared(np.sqrt(own**2 + earlier)) + self._rests

    @property
    def drift_gains(self) -> Array:
        """What the width of the box adds to the gains."""
        return np.minimum(self.plain, self.scales * self._drift + self._rests)

    @property
    def own_gains(self) -> Array:
        """The part of the gains that a larger `W` removes."""
        return self.scales * self.adjoint.shared(self.adjoint.running)

    @cached_property
    def _form(self) -> Array:
        """On the modes: at least the square of the dual norm of the whole residual of `z`."""
        adjoint, errors, modes = self.adjoint, self.adjoint.dual.solver_errors, self.adjoint.modes
        norms = [
            adjoint.residual,
            *self._images,
            _error_norm(errors[adjoint.transposed] + self._image_errors, modes.shapes),
            _error_norm(errors[adjoint.inertia], modes.shapes * modes.rates),
        ]
        sizes = np.array([np.sum(self._bounds(norm) / self.plain.clip(TINY)) for norm in norms])
        shares = sizes + _LEAST_SHARE * sizes.sum() + TINY
        forms = (
            norm.form * (shares.sum() / share) for norm, share in zip(norms, shares, strict=True)
        )
        return np.asarray(sum(forms)) / self._coercivity

    @cached_property
    def _sums(self) -> Array:
        return self.adjoint.decay[:, None] + self.adjoint.decay.conj()

    @cached_property
    def _panels(self) -> Array:
        """By panel of lags, the integrals of the products of two modes."""
        first, last = 1 / np.abs(self.adjoint.decay).max(), 1 / self.adjoint.decay.real.min()
        lags = first * _PANEL_RATIO ** np.arange(1 + np.log(last / first) / np.log(_PANEL_RATIO))
        decays = np.exp(-np.append(0, lags)[:, None] * self.adjoint.decay)
        tails = decays[:, :, None] * decays[:, None].conj() / self._sums
        return -np.diff(tails, axis=0, append=0)

    def advance(self, gramian: Array, times: Array, theta: float | None) -> tuple[Array, Array]:
        """Go through one interval at this level, exactly or with steps between `times`.

        Args:
            gramian: The square of the residual over all earlier times, as a form on `z` in `W`.
            times: At least its start and its end.
            theta: The implicit weight, for steps.

        Returns:
            That form at its end; and by output, the most that it gives for any time in between.
        """
        modes, starts = self.adjoint.modes, self.adjoint.modes.gains
        form = modes.shapes.T @ gramian @ modes.shapes.conj()
        roots = np.sqrt(np.abs(form.diagonal()))
        if theta is None:
            # A square that dies away is at most the integral of the size of its derivative.
            forms = form * self._panels
            values = np.hstack([starts, self.adjoint.decay[:, None] * starts])
            squares = np.abs(np.einsum("io,pio->po", values, forms @ values.conj()))
            rounding = np.sqrt(np.abs(np.einsum("pii->pi", forms))) @ np.abs(values)
            sizes, slopes = np.hsplit(np.sqrt(squares + ROUNDING * rounding**2), 2)
            most = 2 * np.sum(sizes * slopes, axis=0)
            left = np.exp(-self.adjoint.decay * np.ptp(times))
            integrals = (1 - np.outer(left, left.conj())) / self._sums
        else:
            steps, abscissa = np.diff(times), self.adjoint.dual.constants.abscissa
            means = 1 / (1 + theta * modes.rates[:, None] * steps)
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


def _error_norm(errors: Array, operator: Array) -> Norm:
    """A bound on solver errors by Cauchy-Schwarz over the functionals, which lets modes cancel."""
    return Norm(np.sqrt(np.count_nonzero(errors)) * errors[:, None] * operator)


def _multiples(weights: Array, run: GalerkinSystem, norms: Array) -> tuple[Array, Array]:
    """For each output, its largest multiple of the row at `weights`, and the norm of the rest.

    The multiple is 1, or follows the weight of one term; whichever leaves the least.
    """
    scales, rests = [1.0], [np.abs(run.extremes - weights).max(axis=0) @ norms]
    for term in (term for term in run.max_deviations if weights[term]):
        ratios = run.extremes[:, term] / weights[term]
        misfits = np.abs(run.extremes - ratios[:, None, None] * weights).max(axis=(0, 1))
        misfits[term] = 0
        scales.append(np.abs(ratios).max())
        rests.append(misfits @ norms)
    return np.array(scales)[np.argmin(rests, axis=0)], np.min(rests, axis=0)


class ScheduledAdjoint:
    """`OutputGains` from the middle of a schedule or, where they are less, from its staircase.

    Args:
        run: The residual under the schedule.
        tol: The tolerance that the modes must serve.
        horizon: The energy for a run beyond `t_end`.
        steps: The times and the theta of a scheme, if there is one.
    """

    def __init__(
        self,
        run: DualResidual,
        tol: float,
        horizon: Horizon | None = None,
        steps: tuple[Array, float] | None = None,
    ) -> None:
        self._galerkin, self._steps = galerkin, _ = run.galerkin, steps
        self._level = partial(Level, run, tol, horizon)
        self._middle = middle = self._level(galerkin.weights, galerkin.extremes)
        self.plain, self.integrals = middle.plain, middle.scales * middle.adjoint.integrals
        self.dual_norms = galerkin.mixing.bound(run.system.residual["outputs"].dual_norms)
        self.dual_norms /= np.sqrt(run.constants.coercivity)
        self.dual_norms[run.system.is_max] = np.max(middle.adjoint.dual_norms, initial=0)

    @cached_property
    def _stairs(self) -> Staircase:
        return Staircase.of(self._galerkin.setting, self._steps)

    @cached_property
    def _levels(self) -> list[Level]:
        system = self._galerkin.system
        # With a singular mass, the rows of the outputs are those of the middle alone.
        if not system.dimension or system.has_singular_mass or len(self._stairs.boxes) == 1:
            return [self._middle]
        return [self._level(box.mean(axis=0), box) for box in self._stairs.boxes]

    def _intervals(self) -> Iterator[tuple[int, Array]]:
        stairs = self._stairs
        most = len(stairs.times) if stairs.theta is None else _CHUNK
        for level, first, last in zip(
            stairs.levels, stairs.firsts, stairs.firsts[1:], strict=False
        ):
            for start in range(first, last, most):
                yield level, stairs.times[start : min(start + most, last) + 1]

    @cached_property
    def other_gains(self) -> Array:
        """The gains at the middle of the schedule, which go with its `integrals`."""
        if not self._galerkin.system.dimension:
            return self.plain
        return np.minimum(self.plain, self._middle.gains_after(0.0))

    @cached_property
    def gains(self) -> Array:
        """The gains for a residual that is orthogonal to `W`."""
        levels, size = self._levels, self._galerkin.system.dimension
        if len(levels) == 1:
            return self.other_gains
        gramian, earlier = np.zeros((size, size)), np.zeros((len(levels), len(self.plain)))
        for level, times in self._intervals():
            gramian, most = levels[level].advance(gramian, times, self._stairs.theta)
            earlier[level] = np.maximum(earlier[level], most)
        gains = [level.gains_after(most) for level, most in zip(levels, earlier, strict=True)]
        return np.fmin(self.other_gains, np.max(gains, axis=0))

    @property
    def least_gains(self) -> Array:
        """The part of `gains` that the boxes and the switches add, which no larger `W` removes."""
        drifts = np.max([each.drift_gains for each in self._levels], axis=0)
        own = np.max([each.own_gains for each in self._levels], axis=0)
        return np.maximum(drifts, self.gains - _FROZEN_REACH * own)

    def worst(self, output: int) -> Adjoint:
        """Return the adjoint problem of the level whose residual does most to one gain."""
        return max(self._levels, key=lambda level: level.own_gains[output]).adjoint

    def snapshots(self, output: int) -> Array:
        """Return the snapshots of one output's adjoint at all levels, side by side."""
        parts = [level.adjoint.snapshots(output) for level in self._levels]
        return np.hstack(parts) / np.sqrt(len(parts))
