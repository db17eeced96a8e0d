"""The projected system at one value of the parameters."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np

from ..common.checks import Array
from ..common.dense import combine
from ..signals.piecewise import Piecewise
from .bounds.energy import LargeTerms
from .horizon import Horizon
from .integrators.exact import ExactHistory
from .integrators.history import ROUNDING, History, Norm
from .integrators.modes import Modes, SmallPencil, decompose
from .integrators.response import Response
from .liftings import LIFTING_ACCURACY, lifting_coefficients, lifting_misfit
from .massless import balancing
from .parameters import least_stability, stability
from .system import ProjectedSystem
from .varying.schedule import Setting

_MODES_SHARE = 1e-3  # Of the tolerance, so that the error of the modes hardly shows in the bound.
_AMPLIFIED_MODES_SHARE = 0.03  # The same where errors grow, and finer modes cost far more.


def singular_refusal(place: str) -> ValueError:
    """The error for a small pencil that cannot be solved, at some values of the parameters."""
    if not place:
        return ValueError(
            "The problem is singular to rounding. Shorten t_end, or rescale the forms."
        )
    return ValueError(
        f"The problem is unstable or singular at {place}. Stay within the ranges of the parameters."
    )


class Dynamics:
    """The Galerkin system on `W`, in modes `z`. Its operators act on `s = [b; z]`.

    A `box` gives the weights, and two rows of `extremes` between which the dual norms hold. A
    `horizon` replaces `E` in the bounds, for a run beyond `t_end`.

    Attributes:
        setting: The `values` of the parameters, or the schedule whose middle they are.
        shift: The factor on `m` in `E`; for a wave, its root.
        energy_share: A lower bound on the energy of the bounds as a multiple of `E`.
        abscissa: The rate at which the bounds let an error grow.
        known: The coefficients of `u0` and the liftings, as a matrix on the signals `b`.
        sources: Those of the sources, likewise.
        coercivity: A lower bound on that energy as a multiple of the reference `E`, or 0.
        mass_coercivity: The same for `M`.
        residual: From `s` to the coordinates of the residual.
        sharpening: What those coordinates went through, if anything.
        peak_weights: The largest magnitude of the weight of each term.
        swings: For each term whose weight varies in time, how far it departs from `weights`.
    """

    swings: Mapping[int, float] = MappingProxyType({})

    def __init__(
        self,
        system: ProjectedSystem,
        values: Array,
        tol: float,
        horizon: Horizon | None = None,
        box: tuple[Array, Array] | None = None,
    ) -> None:
        self.system, self.values, self.tol = system, values, tol
        self.setting: Setting = values
        weights, extremes = box or (system.parameters.weights(values), None)
        self.weights = weights
        self.peak_weights = np.abs(weights)
        self.extremes = np.array([weights, weights]) if extremes is None else extremes
        self.shift = 1 / system.t_end + system.growth.shift
        self.abscissa = 1 / system.t_end + system.growth.rate
        self.mass = combine(weights, system.mass)
        self.stiffness = combine(weights, system.stiffness)
        self.free = slice(len(system.has_boundary_values), None)
        massless = system.massless
        lifted = slice(1, self.free.start - (0 if massless is None else massless.fields.sum()))
        identity = np.eye(len(system.boundary_columns))
        count = int(system.boundary_columns.sum())
        try:
            liftings = lifting_coefficients(self.mass[lifted, lifted], count)
            known = np.vstack([identity[:1], liftings @ identity[system.boundary_columns]])
            if massless is not None:
                imbalance = combine(weights, massless.sources)
                known = np.vstack([known, balancing(imbalance, self._on_signals(known)[1])[0]])
            self.known, self.sources = self._on_signals(known)
            self.load = combine(weights, system.loads) @ self.sources
            self.modes = self._find_modes()
        except np.linalg.LinAlgError:
            raise singular_refusal(system.parameters.describe(values)) from None

        self.coercivity = max(stability(system.energy_limits, weights), 0)
        if extremes is not None:
            self.coercivity = max(least_stability(system.energy_limits, extremes), 0)
        self.mass_coercivity = max(stability(system.mass_limits, weights), 0)
        misfit = lifting_misfit(
            combine(weights, system.lifting_residual), self.mass[lifted, lifted], count
        )
        if self.mass_coercivity == 0 or misfit > LIFTING_ACCURACY:
            self.coercivity = 0

        self.generators = combine(weights, system.residual)
        self.defects = combine(np.abs(weights), system.defects)
        self.own = slice(len(self.modes.rates))
        self.source_residual = self.generators[:, system.generators[0]] @ self.sources
        self.residual = self._find_residual()
        can_sharpen = self.coercivity and extremes is None
        self.sharpening = LargeTerms.of(system).sharpening(weights) if can_sharpen else None
        if self.sharpening is not None:  # What cancels in the residual leaves its rounding behind.
            self.defects = self.defects + ROUNDING * np.linalg.norm(self.generators, axis=0)
            self.residual = self.sharpening(self.residual)
            self.coercivity /= self.sharpening.doubt**2
        self.horizon, self.energy_share = horizon, 1.0
        if horizon is not None:
            self.abscissa, self.energy_share = horizon.shift, horizon.share
            self.coercivity *= horizon.share
        self._responses: dict[tuple[float, int], Response] = {}

    def _on_signals(self, known: Array) -> tuple[Array, Array]:
        """`known` and `sources`."""
        return known, np.vstack([np.eye(known.shape[1]), known[1:]])

    def _find_modes(self) -> Modes:
        free = self.free
        return self.decompose(self.mass[free, free], self.stiffness[free, free], self.load)

    def _find_residual(self) -> Array:
        _, _, stiffness, mass = (self.generators[:, part] for part in self.system.generators)
        modes, inertia = self.modes, mass @ self.modes.shapes
        on_modes = inertia * modes.rates - stiffness @ modes.shapes
        return np.hstack([self.source_residual - inertia @ modes.gains, on_modes])

    @cached_property
    def residual_norm(self) -> Norm:
        """The dual norm of the residual."""
        return Norm(self.residual)

    @cached_property
    def imbalance(self) -> Array:
        """The residual tested with `W`, which is zero but for the error of the integration."""
        modes, free = self.modes, self.free
        inertia = self.mass[free, free] @ modes.shapes
        on_modes = inertia * modes.rates - self.stiffness[free, free] @ modes.shapes
        return np.hstack([self.load - inertia @ modes.gains, on_modes])

    def data_errors(self, history: History) -> tuple[float, float]:
        """What the errors of the signals add to the residual: in the norm in time, and at most."""
        peaks = history.peak_errors
        most = np.inf if peaks is None else float(self._source_norms @ peaks)
        return float(self._source_norms @ history.signal_errors), most

    @cached_property
    def _source_norms(self) -> Array:
        norms = np.linalg.norm(self.source_residual, axis=0)
        return norms + self.defects[self.system.generators[0]] @ np.abs(self.sources)

    def departure(self, history: History, forms: Array, first: int) -> Array | float:
        """At least what varying weights add to integrals of forms, for the fields from `first` on.

        The forms go by term, and their last two axes by field.
        """
        return 0.0

    @cached_property
    def change_forms(self) -> tuple[Array, Array]:
        """`a_sym` and `m` of `u - u0`, as forms on `s`."""
        change = self.fields[1:]
        stiffness, mass = (
            change.T @ a[1:, 1:] @ change.conj() for a in (self.energy(0), self.mass)
        )
        return stiffness, mass

    @property
    def mode_accuracy(self) -> float:
        """What the tolerance asks of the modes; 0 for the best."""
        system = self.system
        share = min(_MODES_SHARE, _AMPLIFIED_MODES_SHARE / system.amplification)
        return 0.0 if system.precise_modes else share * self.tol

    @property
    def perturbation(self) -> float:
        """About the relative bound that the modes leave, if they are those of perturbed systems."""
        system = self.system
        is_perturbed = len(self.modes.rates) > system.equation.order * system.dimension
        return self.mode_accuracy * system.amplification * is_perturbed

    def decompose(self, mass: Array, stiffness: Array, load: Array) -> Modes:
        """Modes that are accurate enough for the tolerance."""
        system = self.system
        # Without an energy, a projection may grow faster than the problem does.
        fastest = np.inf if system.growth.is_proved else self.abscissa - 0.5 / system.t_end
        small = SmallPencil(mass, stiffness + self.shift * mass, load, self.shift, fastest)
        return decompose(small, system.symmetric, self.mode_accuracy)

    @property
    def shapes(self) -> Array:
        """From its own entries of a history to `y`."""
        return self.modes.shapes

    @cached_property
    def fields(self) -> Array:
        """From `s` to the coefficients of the fields."""
        (known, columns), shapes = self.known.shape, self.shapes
        fields = np.zeros((known + len(shapes), columns + shapes.shape[1]), shapes.dtype)
        fields[:known, :columns], fields[known:, columns:] = self.known, shapes
        return fields

    @cached_property
    def rates(self) -> Array:
        """From `s` to `y'`."""
        modes = self.modes
        return np.hstack([modes.shapes @ modes.gains, -modes.shapes * modes.rates])

    @cached_property
    def _mixed_rows(self) -> tuple[Array, Array]:
        system, is_flux = self.system, self.system.is_flux
        count, fluxes = len(is_flux), int(is_flux.sum())
        mixing = np.eye(count, count + max(system.flux_mass.shape[1] - fluxes, 0))
        mass, misfits = combine(self.weights, system.flux_mass), np.zeros(count)
        if mixing.shape[1] > count:
            mixing[is_flux, count:] = lifting_coefficients(mass, fluxes)[fluxes:].T
        misfits[is_flux] = lifting_misfit(combine(self.weights, system.flux_residual), mass, fluxes)
        if system.massless is not None and system.massless.outputs.size:
            amounts, left = balancing(combine(self.weights, system.massless.outputs), mixing.T)
            mixing, misfits = np.hstack([mixing, amounts.T]), np.maximum(misfits, left)
        return mixing, misfits > LIFTING_ACCURACY

    @property
    def output_mixing(self) -> Array:
        """The user's rows in terms of all.

        They then read neither the rates of the free unknowns, nor any field without mass.
        """
        return self._mixed_rows[0]

    @property
    def unlifted_rows(self) -> Array:
        """The user's rows for which that fails, and which so have no bound."""
        return self._mixed_rows[1]

    def output_rows(self, terms: Array, magnitudes: bool = False) -> Array:
        """The user's outputs, from an array by term and row; or a bound, from `magnitudes`."""
        rows = combine(self.peak_weights if magnitudes else self.weights, terms)
        if len(rows) == len(self.system.is_flux):
            return rows.copy()
        return (np.abs(self.output_mixing) if magnitudes else self.output_mixing) @ rows

    def output_loads(self, magnitudes: bool = False) -> Array:
        """What the loads give to the outputs directly, as rows on the signals; or a bound."""
        loads = self.system.output_loads
        rows = self.output_rows(np.abs(loads) if magnitudes else loads, magnitudes)
        return rows @ self.sources[: loads.shape[2]]

    def readout(self, matrices: Array) -> tuple[Array, Array]:
        """Rows given by term and field, as rows on the signals `b` and on `y`."""
        rows = self.output_rows(matrices)
        return rows[:, : self.free.start] @ self.known, rows[:, self.free]

    def energy(self, shift: float) -> Array:
        """`a_sym + shift * m` between the fields."""
        energy = self.stiffness + shift * self.mass
        return (energy + energy.T) / 2

    def history(self, signal: Piecewise) -> History:
        """The solution on `W`."""
        return ExactHistory(self.modes.rates, self.modes.gains, signal, self._responses)

    def snapshots(self, history: History, slack: float) -> Array:
        """Columns in `W` whose POD is that of the solution, to within `slack`."""
        return history.root(self.fields[self.free], slack)
