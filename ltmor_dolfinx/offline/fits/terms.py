"""The nonlinear terms on a growing trial space: their operators, points and fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...common.checks import TINY, Array
from ...full.inputs.columns import Columns
from ...full.scaling import in_units
from ...full.system.full_system import FullSystem
from ...full.system.pencil import Pencil
from ...full.system.terms import FullTerm
from ...linalg.orthonormal import padded
from ...linalg.ranks import on_first_rank
from ...rom.nonlinear.terms import Nonlinearity, NonlinearTerm
from .fit import fitted
from .snapshots import Snapshots

_FEWEST_POINTS, _POINTS_EACH = 800, 16  # Candidates: at least, and for each operator.
_LEAST_SHARE = 0.01  # Of a misfit. The run that shows it is itself not much better than that.
_BLIND, _DENSER, _MOST_DENSE = 10.0, 2.0, 32.0  # If the error is so far above what the points show.
_STEADY = 10.0  # A gain that falls by less than this may be chance, and counts in part.
_FOR_LOADS = 0.2  # On the error. A load's operators are vectors, and cost next to nothing.
_KEPT_ENTRIES = 7 * 10**7  # Of the operators on each rank, for the memory.
_FAR = 2.5  # A typical ratio of a conductivity or a capacity to that at the start.
_ROUGHEST = 0.03  # A relative misfit, which even a term of no weight keeps to.


@dataclass(frozen=True, eq=False)
class Motion:
    """States of the training runs, each array by state.

    Attributes:
        fields, rates: The coefficients of all fields, and their rates.
        signals: The signals `b`.
    """

    fields: Array
    rates: Array
    signals: Array


class TermFit:
    """One term, fitted as well as the runs so far have asked.

    Attributes:
        snapshots: Its operators.
        reduced: The term on the trial space.
    """

    def __init__(self, term: FullTerm, system: FullSystem, columns: Columns, tests: Array) -> None:
        self.snapshots, self._comm = Snapshots(term, system.layout, tests), system.layout.comm
        signals = np.zeros((1 + len(term.inputs), len(columns.vectors)))
        for row, position in zip(signals, [term.factor, *term.inputs], strict=True):
            column, row[0] = (0, 0.0) if position is None else columns.of_inputs[position]
            row[column] += 1
        self._random, expression = np.random.default_rng(self._comm.rank), term.expression
        self._readings, data = term.points(np.ones(len(term.support)), 0, self._random)
        fit = np.zeros((0, 0, len(expression.results)))
        self.reduced = NonlinearTerm(
            label=term.label,
            order=term.order,
            expression=expression,
            sampling=np.zeros((len(self._readings), 0, 0)),
            data=data[:, :0],
            signals=signals,
            reference=np.zeros(fit.shape[1:]),
            is_positive=term.is_positive,
            fit=fit,
            coarse_fit=fit,
            usual_misfit=1.0,
            operators=self.snapshots.operators,
            ranges=np.zeros((2, len(self._readings) + len(term.inputs))),
        )
        self._points, self._fluxes = np.zeros(0, int), len(tests)
        self._gain = self._density = 1.0  # The error for a misfit of 1; a factor on the candidates.

    def _gathered(self, parts: Array) -> Array:
        """The ranks' arrays by variable and point, with their points in a row."""
        return np.concatenate(self._comm.allgather(parts), axis=1)

    def _sampled(self, fields: Array) -> Array:
        """The readings of some columns at all candidates, by reading, point and column."""
        local = [matrix @ fields for matrix in self._readings]
        count = self._readings[0].shape[0] if local else 0
        return self._gathered(np.reshape(local, (len(local), count, fields.shape[1])))

    def extend(self, trials: Array, tests: Array) -> None:
        """Take in further fields and test fields, with the fit as it is. Collective."""
        self.snapshots.extend(trials, tests)
        sampling, new = self.reduced.sampling, self.snapshots.trials[:, -len(trials) :]
        sampling = padded(sampling, *sampling.shape[:2], self.snapshots.trials.shape[1])
        if len(sampling):
            sampling[..., -len(trials) :] = self._sampled(new)[:, self._points]
        self.reduced = replace(self.reduced, sampling=sampling, operators=self.snapshots.operators)

    def restrict(self, fields: Array, tests: Array) -> None:
        """Keep columns of combinations of the fields, and of the test fields."""
        self.snapshots.restrict(fields, tests)
        sampling, operators = self.reduced.sampling @ fields, self.snapshots.operators
        self.reduced = replace(self.reduced, sampling=sampling, operators=operators)

    def check(self, motion: Motion, wanted: float) -> float:
        """Assemble the term at a few states, and return the relative error that its fit causes.

        That is the dual norm of the misfit on `W`, over the norm of the states. It tells how much
        a misfit at the points counts, and whether they have missed something. Collective.
        """
        term, size = self.reduced, self.snapshots.operators.shape[1] - self._fluxes
        values = motion.signals @ term.signals.T
        exact = values[:, :1] * self.snapshots.exact(motion.fields, motion.rates, values[:, 1:])
        with np.errstate(all="ignore"):
            gaps = (exact - term(motion.fields, motion.rates, motion.signals))[:, -size:]
            scale = np.linalg.norm(motion.fields[:, -size:]) or np.inf
            found = np.linalg.norm(gaps) / scale, np.linalg.norm(exact[:, -size:]) / scale
            found = np.nan_to_num([*found, term.misfit(motion.fields, motion.signals)], nan=1.0)
        error, whole, misfit = self._comm.bcast(found.tolist())
        if error > _BLIND * max(whole * misfit, wanted):
            self._density = min(_DENSER * self._density, _MOST_DENSE)
        gain = error / misfit if misfit else whole
        self._gain = np.sqrt(gain * self._gain) if 0 < gain < self._gain < _STEADY * gain else gain
        return float(error)

    def refit(self, motion: Motion, wanted: float, room: int) -> None:
        """Fit some states on fresh points, so as to cause a relative error `wanted`. Collective.

        It may keep `room` entries of its operators.
        """
        snapshots, term = self.snapshots, self.snapshots.term
        squares = snapshots.trials[:, 1:] ** 2
        weights = squares @ (1 / np.maximum(self._comm.allreduce(squares.sum(axis=0)), TINY))
        wanted *= _FOR_LOADS if term.order is None else 1
        most, misfit = len(motion.fields) // 2, min(wanted / max(self._gain, TINY), _ROUGHEST)
        count = self._density * max(_FEWEST_POINTS, _POINTS_EACH * len(snapshots.states))
        self._readings, data = term.points(weights, int(count), self._random)
        data, sampling = self._gathered(data), self._sampled(snapshots.trials)
        sampling = sampling if len(sampling) else np.zeros((0, data.shape[1], sampling.shape[2]))
        of_snapshots = self._sampled(snapshots.states.T).swapaxes(1, 2)
        fields = padded(motion.fields, len(motion.fields), sampling.shape[2])
        values = motion.signals @ self.reduced.signals[1:].T

        def coefficients(readings: Array, signals: Array) -> Array:
            variables, shape = (
                [*readings, *data, *signals.T[..., None]],
                (len(signals), data.shape[1]),
            )
            return term.expression(variables, shape).transpose(1, 2, 0)

        @np.errstate(all="ignore")
        def choose() -> tuple[Array, Array, Array, Array, Array]:
            reference = coefficients(sampling[:, None, :, 0], term.start[None])[0]
            readings = fields @ sampling.swapaxes(1, 2)
            changes = coefficients(readings, values) - reference
            sound = np.flatnonzero(np.isfinite(changes).all(axis=(1, 2)))
            functions = np.nan_to_num(coefficients(of_snapshots, snapshots.values) - reference)
            readings = readings[:, sound]
            extremes = [
                (s * each).max(axis=0).argmax() for each in readings for s in (1, -1) if each.size
            ]
            goal = misfit, _LEAST_SHARE, most
            fit = fitted(functions, changes[sound], reference, goal, np.array(extremes, int))
            return sound[fit.chosen], fit.points, reference[fit.points], fit.fit, fit.coarse_fit

        chosen, points, reference, fit, coarse = on_first_rank(self._comm, choose)
        if len(chosen):
            snapshots.add(fields[chosen], values[chosen], room)
        self._points = points
        self.reduced = replace(
            self.reduced,
            sampling=sampling[:, points],
            data=data[:, points],
            reference=reference,
            fit=fit,
            coarse_fit=coarse,
            usual_misfit=misfit,
            operators=snapshots.operators,
        )


class NonlinearTerms:
    """All nonlinear terms of a problem. Until they are fitted, they are zero.

    Args:
        system: The problem.
        columns: Its inputs.
        known: The known fields.
        flux_tests: The test fields of the fluxes.

    Attributes:
        fits: The terms.
        accuracy, sizes: As in a `Nonlinearity`.
    """

    def __init__(
        self, system: FullSystem, columns: Columns, known: Array, flux_tests: Array
    ) -> None:
        self._system, self.accuracy, self.sizes = system, 1.0, np.zeros(0)
        self._leading = len(known), len(flux_tests)
        tests = self._whole(flux_tests, system.equation_factors)
        self.fits = [TermFit(term, system, columns, tests) for term in system.nonlinear]
        trials = self._whole(known, system.units)
        for fit in self.fits:
            fit.extend(trials, trials[:0])

    def _whole(self, rows: Array, factors: Array | float) -> Array:
        return self._system.origin.space.from_owned(rows * factors)

    def extend(self, fields: Array) -> None:
        """Take in further vectors of `W`, on all unknowns. Collective."""
        trials = self._whole(fields, self._system.units)
        tests = self._whole(fields, self._system.equation_factors)
        for fit in self.fits:
            fit.extend(trials, tests)

    def restrict(self, subspace: Array) -> None:
        """Keep the terms on `W @ subspace` alone."""
        fields, tests = (scipy.linalg.block_diag(np.eye(n), subspace) for n in self._leading)
        for fit in self.fits:
            fit.restrict(fields, tests)

    def refit(self, motion: Motion, wanted: float) -> None:
        """Fit each term to some states, so as to cause a relative error `wanted`. Collective."""
        for fit in self.fits:
            others = sum(other.snapshots.entries for other in self.fits if other is not fit)
            fit.refit(motion, wanted, _KEPT_ENTRIES - others)

    def check(self, motion: Motion, wanted: float) -> float:
        """Return the largest relative error that a fit causes at a few states. Collective."""
        return max(fit.check(motion, wanted) for fit in self.fits)

    @property
    def reduced(self) -> Nonlinearity:
        """The terms on the trial space."""
        return Nonlinearity(tuple(fit.reduced for fit in self.fits), self.accuracy, self.sizes)

    def typical_pencil(self, motion: Motion) -> Pencil | None:
        """Return the free operators at the mean of some states; None if near those at `u0`."""
        system, size = self._system, self.fits[0].snapshots.trials.shape[1]
        fields = padded(motion.fields.mean(axis=0, keepdims=True), 1, size)
        signals, operators = motion.signals.mean(axis=0, keepdims=True), dict(system.free.operators)
        for fit in self.fits:
            term, own = fit.reduced, fit.snapshots
            with np.errstate(all="ignore"):
                now = term.coefficients(term.readings(fields), signals)[term.is_positive, 0].T
                ratios = (now / term.reference[:, term.is_positive])[now > 0]
                is_far = (
                    ratios.size
                    and np.isfinite(now).all()
                    and np.abs(np.log(ratios)).mean() > np.log(_FAR)
                )
            if system.layout.comm.bcast(bool(is_far)):
                name = "mass" if term.order else "stiffness"
                change = own.term.matrix(own.trials @ fields[0], term.signals[1:] @ signals[0])
                change = in_units(system, change).restricted(
                    ~system.unknowns.fixed, system.free.layout
                )
                operators[name] = {0: operators[name][0] + change}
        return (
            None
            if operators == system.free.operators
            else replace(system.free, operators=operators)
        )

    def images(self, mixtures: Sequence[Array]) -> Array:
        """Return rows on the free unknowns, given `Snapshots.images`' argument for each term."""
        pairs = zip(self.fits, mixtures, strict=True)
        total = sum(fit.snapshots.images(own) for fit, own in pairs) * self._system.equation_factors
        return np.asarray(total)[:, ~self._system.unknowns.fixed]
