"""The reduced system at one setting of its parameters: the equations that an integrator solves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..common.dense import combine, padded_sum
from .outputs import OutputMixing
from .parameters.setting import Setting
from .system import ReducedSystem
from .terms import Rows, Term


def singular_refusal(place: str) -> ValueError:
    """The error for a small pencil that cannot be solved, at some values of the parameters."""
    if not place:
        return ValueError(
            "The problem is singular to rounding. Shorten t_end, or rescale the forms."
        )
    return ValueError(
        f"The problem is unstable or singular at {place}. Stay within the ranges of the parameters."
    )


@dataclass(frozen=True, eq=False)
class Ode:
    """Small equations `sum of operators[name] @ (a derivative of y) = load @ b`, with `y(0) = 0`.

    Its state stands for the coordinates `offset + basis @ y` in the trial space.

    Attributes:
        operators: Square matrices, by their names in the `Equation`; and perhaps a wave's
            `couplings`, which add to two of them.
        load: By entry of `y` and column of the signals `b`, of which the first is the constant 1.
        momentum: `M y'(0)`, which is zero for an equation of first order.
        basis: None if the state is that of the whole trial space.
        start: The projection of the part of `u0` that `basis` does not keep.
    """

    operators: dict[str, Array]
    load: Array
    momentum: Array
    basis: Array | None
    offset: Array
    start: Array

    @property
    def mass(self) -> Array:
        """The matrix `M`."""
        return self.operators["mass"]

    @property
    def stiffness(self) -> Array:
        """The matrix `A`."""
        return self.operators["stiffness"]


class GalerkinSystem:
    """The matrices of a reduced system at one setting. Under a schedule they are at its middle.

    Args:
        system: The reduced system.
        setting: The values of the parameters, or their course in time.
        weights: The weights of the affine terms, if not those of the setting.

    Attributes:
        extremes: Two rows: the least and the largest weight of each affine term over the run.
        peak_weights: The largest magnitude of each weight.
        max_deviations: For each term whose weight varies, how far that gets from `weights`.
        mass, stiffness: `m` and `a` between the fields.
        known: The coefficients of the known fields, as a matrix on the signals `b`.
        known_rates: Their velocities, as a matrix on `b`. It is zero for first order.
        sources: The coefficients of the sources, as a matrix on `b`.
        terms: The summands of the equation, and so of its residual.
        ode: The equations on the trial space.
    """

    def __init__(
        self, system: ReducedSystem, setting: Setting, weights: Array | None = None
    ) -> None:
        self.system, self.setting = system, setting
        self.weights = weights = (
            system.parameters.weights(setting.middle) if weights is None else weights
        )
        self.extremes = setting.extremes if setting.varies else np.array([weights, weights])
        self.peak_weights = np.abs(self.extremes).max(axis=0)
        deviations = np.abs(self.extremes - weights).max(axis=0)
        self.max_deviations = {term: float(deviations[term]) for term in setting.terms.tolist()}
        self.mass = combine(weights, system.mass)
        self.stiffness = combine(weights, system.stiffness)

        supports, free = system.boundary_columns, system.free
        with self.refusing_singular():
            known = system.known.coefficients(weights, self.mass, supports)
        # The signals end with some slopes: the velocities of supports, or the causes of impulses.
        impulses, sloped = system.known.impulses, system.sloped_columns
        self.known = np.hstack([known, (0 * known if impulses is None else impulses)[:, sloped]])
        self.known_rates = np.hstack([0 * known, known[:, sloped] * (system.waves is not None)])
        sources = [np.eye(len(supports), self.known.shape[1]), self.known[1:]]
        operators = {"mass": self.mass[free, free], "stiffness": self.stiffness[free, free]}
        momentum = zeros = np.zeros(system.dimension)
        if system.waves is not None:
            sources.append(self.known_rates[1:])
            operators["damping"] = combine(weights, system.waves.damping)
            momentum = combine(weights, system.waves.momentum)
            if system.waves.couplings is not None:
                couplings = combine(weights, system.waves.couplings)
                operators["mass_coupling"], operators["stiffness_coupling"] = couplings
        self.sources, self._loads = np.vstack(sources), combine(weights, system.loads)
        self.ode = Ode(operators, self._loads @ self.sources, momentum, None, zeros, zeros)

        self.terms = [Term("sources", None)]
        self.terms += [Term(*pair) for pair in system.equation.derivatives.items()]
        for varying in self.max_deviations:  # No parameter of the mass may vary.
            self.terms += [Term("sources", None, varying), Term("stiffness", 0, varying)]

    @contextmanager
    def refusing_singular(self) -> Iterator[None]:
        """Turn the failure of a dense solve into an error that names these parameter values."""
        try:
            yield
        except np.linalg.LinAlgError:
            raise singular_refusal(self.system.parameters.describe(self.setting.middle)) from None

    def tested(self, term: Term) -> Array:
        """Return the operator of a term, tested with the trial space."""
        system = self.system
        if term.varying is None:
            return self._loads if term.order is None else self.ode.operators[term.name]
        if term.order is None:
            return system.loads[term.varying]
        return system.stiffness[term.varying, system.free, system.free]

    def summands(self, operator_of: Callable[[Term], Array]) -> dict[Term, Array]:
        """Return the matrix on each term's factor in the residual, given each term's operator."""
        return {
            term: operator_of(term) @ self.sources if term.order is None else -operator_of(term)
            for term in self.terms
        }

    def energy(self, shift: float) -> Array:
        """Return `a_sym + shift * m` between the fields."""
        energy = self.stiffness + shift * self.mass
        return (energy + energy.T) / 2

    def restricted(self, basis: Array) -> Ode:
        """Return the Galerkin equations on `W @ basis`."""
        ode, initial = self.ode, self.system.projected_initial
        operators = {name: basis.T @ matrix @ basis for name, matrix in ode.operators.items()}
        start = np.zeros(basis.shape[1])
        if initial.any():
            start = np.linalg.solve(operators["mass"], basis.T @ (ode.mass @ initial))
        offset, load = basis @ start - initial, basis.T @ ode.load
        load[:, 0] -= basis.T @ (ode.stiffness @ offset)
        return Ode(operators, load, ode.momentum @ basis, basis, offset, start)

    @cached_property
    def mixing(self) -> OutputMixing:
        """The user's outputs in terms of the rows of the reduced system."""
        outputs = self.system.outputs
        return OutputMixing(outputs, self.weights, self.max_deviations, self.peak_weights)

    def output_rows(self, ode: Ode) -> Rows:
        """Return the outputs as functions of the state of `ode`.

        Under a schedule, a block of as many rows follows for each varying term. It is to be
        multiplied by the deviation of that term's weight.
        """
        rows = self._output_rows
        return rows if ode.basis is None else rows.restricted(ode.basis, ode.offset)

    @property
    def is_linear_in_weights(self) -> bool:
        """Whether the matrices are linear in the weights: no field, row or start is fitted."""
        system, (count, rows) = self.system, self.mixing.matrix.shape
        has_corrections = system.known.count > 1 + system.boundary_columns.sum() or rows > count
        return not (has_corrections or system.projected_initial.any())

    def field_rows(self, ode: Ode) -> Rows:
        """Return the coefficients of the known fields and of `W` as functions of `ode`'s state."""
        count, size = self.system.known.count, self.system.dimension
        on_signals = np.pad(self.known, [(0, size), (0, 0)])
        rows = Rows((on_signals,), (np.eye(count + size, size, -count),))
        return rows if ode.basis is None else rows.restricted(ode.basis, ode.offset)

    @property
    def instant_contents(self) -> Array:
        """What the fields that follow the loads at once add to the content behind each flux."""
        known = self.system.known
        rates = self.mixing(self.system.outputs.rates)[self.system.outputs.is_flux, : known.count]
        return np.asarray(rates * known.is_massless @ self.known)

    @cached_property
    def _output_rows(self) -> Rows:
        system, mixing = self.system, self.mixing
        outputs, known = system.outputs, slice(system.known.count)

        def of_values(fields: Array, loads: Array) -> Rows:
            return Rows(
                (padded_sum(fields[:, known] @ self.known, loads),), (fields[:, system.free],)
            )

        rows = of_values(mixing(outputs.fields), mixing(outputs.loads))
        of_rates = [mixing(outputs.rates) * outputs.is_flux[:, None]]
        if system.waves is None:
            on_signals = rows.on_signals[0], of_rates[0][:, known] @ self.known
            on_signals[1][:, 0] = 0
        else:  # The velocities of the known fields are signals themselves.
            of_rates.insert(0, mixing(system.waves.output_damping) * outputs.is_flux[:, None])
            of_velocity, of_acceleration = (part[:, known] @ self.known_rates for part in of_rates)
            on_signals = rows.on_signals[0] + of_velocity, of_acceleration
        rows = Rows(on_signals, (*rows.on_state, *(part[:, system.free] for part in of_rates)))
        for term in self.max_deviations:
            fields = mixing.matrix @ outputs.fields[term]
            loads = mixing.matrix @ outputs.loads[term]
            rows = rows.above(of_values(fields, loads))
        return rows
