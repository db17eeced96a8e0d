"""The response of a small model at points of the imaginary axis, with its errors.

The manual's page of proofs for heat derives the bound, under "Steady and harmonic states".
"""

from dataclasses import dataclass, fields

import numpy as np

from ..common.checks import ASSEMBLY_ROUNDING, ROUNDING, TINY, Array
from ..common.dense import padded_sum, times_batch
from ..integrate.modal.states import ModalStates
from ..integrate.protocols import States
from ..integrate.small_model import SmallModel
from ..integrate.transfer import Pencil, Transfer, with_slopes
from ..rom.contents import Contents
from ..rom.galerkin import GalerkinSystem
from ..rom.residual import transposed_part
from ..rom.stability import coercivity_at
from .dual_residual import DualResidual, constants_at
from .nested.comparison import SAFETY

_NOISE_MARGIN = 4  # The rounding of each operator, over that of their sum `E`.
_LOOSEST_PROOF = 100  # A proved constant that is so much worse than that of `W` gives way to it.
_NEIGHBOUR = 0.3  # Of its size: how far off the axis a difference of two spaces is taken as well.
_UNSEEN = 1e-2  # Of the accuracy, for faint modes that neither of two nested spaces holds.
_AT_REST = 1e-11  # Of the most that a field of the response's size could give to an output.


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Responses to signals that go as `exp(s t)`. Arrays go by point, any entry, and case.

    Attributes:
        state: The state of the small model.
        fields: Its coefficients of the known fields and of `W`.
        outputs: Its outputs. The row of a `Max` is zero.
        errors: Their errors; for a `Max`, that of any node.
        field_errors: The error of the field in the energy `E`.
        floors: The level of rounding of each output.
        is_proved: For each point, whether the errors are bounds.
    """

    state: Array
    fields: Array
    outputs: Array
    errors: Array
    field_errors: Array
    floors: Array
    is_proved: Array


def harmonics(contents: Contents, model: SmallModel, points: Array, amplitudes: Array) -> Harmonics:
    """Return the responses of a model at fixed parameters.

    Args:
        contents: The model.
        model: Its states.
        points: The values of `s`. Off the imaginary axis the errors are estimates.
        amplitudes: Those of the inputs by column and case, for each point or for all.
    """
    system, space = contents.system, Pencil(model.space)
    own = space if model.is_whole else Pencil(model.own)
    estimate = _ByResidual(model.space) if system.residual else _ByNesting(contents, space)
    signals = with_slopes(system.sloped_columns, points, amplitudes)
    size = 1 + space.batch // max(signals.shape[2], len(system.is_max)) ** bool(space.diagonals)
    batches = [slice(first, first + size) for first in range(0, len(points), size)]
    parts = [_of_batch(space, own, estimate, points[each], signals[each]) for each in batches]
    return Harmonics(
        *(np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Harmonics))
    )


class _Solved:
    """The response of a pencil, as `Harmonics` holds it."""

    def __init__(self, pencil: Pencil, points: Array, signals: Array) -> None:
        self.transfer = transfer = Transfer(pencil, points)
        self.signals, self.loads = signals, times_batch(pencil.ode.load, signals)
        self.state, self.rows = transfer.solve(self.loads), pencil.galerkin.output_rows(pencil.ode)
        self.outputs = transfer.read(self.rows, signals, self.state)
        self.fields = transfer.read(pencil.galerkin.field_rows(pencil.ode), signals, self.state)

    def distances(self, other: "_Solved", lift: Array | None = None) -> tuple[Array, Array]:
        """From another response, whose fields `lift` turns into these: by output, and in `E`."""
        galerkin, free = self.transfer.galerkin, self.transfer.galerkin.system.free
        difference, theirs = self.fields.copy(), other.fields[:, free]
        difference[:, free] -= theirs if lift is None else times_batch(lift, theirs)
        difference[:, : free.start] = 0
        gaps = np.abs(self.outputs - other.outputs)
        for maximum in galerkin.system.maxima:
            by_row = difference.swapaxes(1, 2).reshape(-1, difference.shape[1])
            gaps[:, maximum.row] = maximum.largest_magnitudes(by_row).reshape(len(gaps), -1)
        return gaps, norms_in(galerkin.energy(galerkin.system.energy_shift), difference)


def norms_in(form: Array, columns: Array) -> Array:
    """Return the norms of columns, which go by point, entry and case, in a quadratic form."""
    return np.sqrt(np.abs(np.sum(columns.conj() * times_batch(form, columns), axis=1)))


def _of_batch(
    space: Pencil,
    small: Pencil,
    estimate: "_ByResidual | _ByNesting",
    points: Array,
    signals: Array,
) -> Harmonics:
    galerkin, system = space.galerkin, space.galerkin.system
    own = whole = _Solved(space, points, signals)
    transfer, state = whole.transfer, whole.state
    readers = transfer.series(whole.rows.on_state).swapaxes(1, 2)
    adjoints = transfer.solve(readers, transposed=True)
    errors, field_errors, is_proved = estimate(whole, adjoints)

    # What the small solve and the rounding of the small matrices leave meets the adjoint on `W`.
    sizes = sum(
        abs(transfer.points) ** k * times_batch(abs(a), abs(state))
        for k, a in enumerate(transfer.operators)
    )
    left = np.abs(whole.loads - transfer.series(transfer.operators, state))
    noise = _NOISE_MARGIN * times_batch(system.noise, state)
    left += ASSEMBLY_ROUNDING * sizes + np.abs(noise)
    errors += np.abs(adjoints).swapaxes(1, 2) @ left
    field_errors += np.linalg.norm(noise, axis=1) / transfer.inf_sup[:, None]
    direct = galerkin.mixing.bound(system.outputs.sizes) if system.outputs.has_bounds else None
    direct = np.abs(whole.rows.on_signals[0]) if direct is None else direct @ np.abs(galerkin.known)
    direct = padded_sum(direct, galerkin.mixing.bound(np.abs(system.outputs.loads)))
    direct = ROUNDING * direct @ np.abs(signals)
    most = np.linalg.norm(readers, axis=1)[..., None] * np.linalg.norm(state, axis=1)[:, None]
    errors += direct + ROUNDING * most
    if small is not space:
        own = _Solved(small, points, signals)
        gaps, distance = whole.distances(own)
        errors, field_errors = errors + gaps, field_errors + distance
    floors = _AT_REST * most + 8 * direct
    return Harmonics(own.state, own.fields, own.outputs, errors, field_errors, floors, is_proved)


class _ByNesting:
    """The errors on the trial space, from its difference from a coarser space."""

    def __init__(self, contents: Contents, space: Pencil) -> None:
        (system, lift), self._space, self._contents = contents.coarse, space, contents
        self._lift = np.eye(contents.system.dimension, system.dimension) if lift is None else lift
        galerkin = GalerkinSystem(system, space.galerkin.setting)
        self._coarse = Pencil(ModalStates(galerkin, contents.accuracy))

    def __call__(self, whole: _Solved, adjoints: Array) -> tuple[Array, Array, Array]:
        points, signals = whole.transfer.points.ravel(), whole.signals
        # A difference can pass through zero where the error does not, but hardly at both points.
        near = points + _NEIGHBOUR * (np.abs(points) + self._contents.system.first_point)
        pairs = [
            own.distances(_Solved(self._coarse, where, signals), self._lift)
            for own, where in ((whole, points), (_Solved(self._space, near, signals), near))
        ]
        errors, field_errors = (SAFETY * np.maximum(*pair) for pair in zip(*pairs, strict=True))
        errors += (
            _UNSEEN
            * self._contents.accuracy
            * np.abs(whole.transfer.series(whole.rows.on_state, whole.state))
        )
        return errors, field_errors, np.zeros(len(points), bool)


class _ByResidual:
    """The errors on the trial space: its residual times the adjoint's, over the inf-sup constant.

    Where no such constant is proved, that of the trial space stands in, and gives an estimate.
    """

    def __init__(self, space: States) -> None:
        self._galerkin, self._system = space.galerkin, space.galerkin.system
        self._dual = DualResidual(space, constants_at(space.galerkin))
        orders = self._system.equation.derivatives
        self._names = sorted(orders, key=orders.__getitem__)

    def __call__(self, whole: _Solved, adjoints: Array) -> tuple[Array, Array, Array]:
        galerkin, system, dual, transfer = self._galerkin, self._system, self._dual, whole.transfer
        if not dual.constants.coercivity:
            unknown = np.full(whole.outputs.shape, np.inf)
            return unknown, np.inf + 0 * abs(whole.signals[:, 0]), np.ones(len(unknown), bool)
        sources = galerkin.sources @ whole.signals
        dropped = float(galerkin.peak_weights @ system.dropped_load) * np.abs(whole.signals[:, 0])
        of_sources = dual.solver_errors["sources"] @ np.abs(sources) + dropped
        residuals = self._norms(
            dual.parts["sources"] @ sources, of_sources, self._names, whole.state, transfer
        )

        frequencies, on_space = np.abs(transfer.points.ravel()), transfer.inf_sup
        proved, of_mass = self._constants(frequencies)
        is_proved = (_LOOSEST_PROOF * proved >= on_space) & (transfer.points.ravel().real == 0)
        field_errors = residuals / np.where(is_proved, proved, on_space / SAFETY)[:, None]
        if not system.outputs.has_bounds:
            return np.full(whole.outputs.shape, np.inf), field_errors, is_proved
        gains = self._adjoint_residuals(adjoints, transfer)
        nodal = galerkin.mixing.bound(system.outputs.norms) / np.sqrt(
            dual.constants.mass_coercivity
        )
        gains = np.where(system.is_max, nodal * of_mass[:, None], gains)
        errors = gains[..., None] * field_errors[:, None]
        errors[:, galerkin.mixing.unbounded] = np.inf
        return errors, field_errors, is_proved

    def _norms(
        self, given: Array, errors: Array, names: list[str], columns: Array, transfer: Transfer
    ) -> Array:
        """The dual norms of `given` less the pencil, whose parts have these names, on `columns`."""
        dual, sizes = self._dual, np.abs(columns)
        residuals = given - transfer.series([dual.parts[name] for name in names], columns)
        count, rows, width = residuals.shape
        flat = dual.corrected(residuals.swapaxes(0, 1).reshape(rows, count * width))
        norms = np.linalg.norm(flat, axis=0).reshape(count, width) + errors
        for k, name in enumerate(names):
            rounding = ROUNDING * np.linalg.norm(dual.parts[name], axis=0)
            norms += np.abs(transfer.points[:, 0]) ** k * (
                (dual.solver_errors[name] + rounding) @ sizes
            )
        return np.asarray(norms / np.sqrt(dual.constants.coercivity))

    def _adjoint_residuals(self, adjoints: Array, transfer: Transfer) -> Array:
        """By point and output, the dual norm of what the adjoint on `W` leaves of its row."""
        system, mixing, rows = self._system, self._galerkin.mixing, self._system.residual["outputs"]
        given, errors = (
            mixing(rows.coordinates.transpose(0, 2, 1)).T,
            mixing.bound(rows.solver_errors),
        )
        if system.waves is not None:
            of_damping = mixing.bound(system.waves.output_damping_norms[0])
            errors = errors + np.abs(transfer.points[:, 0]) * of_damping
            damping = transfer.operators[1]  # The model lacks the residual of its transpose.
            is_skew = not np.allclose(damping, damping.T, 0, 1e-9 * np.abs(damping).max(initial=0))
            adjoints = adjoints * ~(is_skew & (transfer.points != 0))
        names = [transposed_part(system.residual, name) for name in self._names]
        return self._norms(given, errors, names, adjoints, transfer)

    def _constants(self, frequencies: Array) -> tuple[Array, Array]:
        """By frequency: a proved inf-sup constant in `E` or 0, and the root of `M` over `E`."""
        system, shift, galerkin = self._system, self._system.energy_shift, self._galerkin
        rate = _least_rate(self._dual)
        if system.waves is None and system.symmetric:  # The worst of all real eigenvalues.
            worst = np.maximum(frequencies**2 / shift, rate)
            proved = np.hypot(worst, frequencies) / (worst + shift)
        else:
            proved = 0 * frequencies + max(rate, 0) / (max(rate, 0) + shift)
            proved *= (frequencies == 0) | (system.waves is None)
        proved *= system.stability.growth.is_proved and galerkin.system.symmetric_mass
        least = np.full(len(frequencies), shift + max(rate, 0))
        if system.waves is None and system.symmetric:  # The imaginary part bounds the mass itself.
            least = np.maximum(least, frequencies / proved.clip(TINY))
        return proved, least**-0.5


def _least_rate(dual: DualResidual) -> float:
    """Return a lower bound on `a_sym` over `m` at fixed parameters, or minus infinity."""
    system, galerkin = dual.system, dual.galerkin
    if system.waves is not None:
        heaviest = -coercivity_at(system.stability.mass_limits, -galerkin.weights)
        square = system.waves.lowest_frequency**2 * dual.constants.coercivity / heaviest
        return float(square - system.energy_shift)
    return (
        -np.inf
        if system.parameters.outside(galerkin.setting.limits)
        else system.stability.decay_rate
    )
