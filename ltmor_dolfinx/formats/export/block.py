"""A model as a block with pins: what an FMU and a subcircuit have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...common.checks import EPS, TINY, Array, listing
from ...common.dense import combine
from ...online.contents import Contents, row_names
from ...online.small_model import SmallModel
from ...online.varying.dynamics import VaryingModel
from ...online.varying.outputs import VaryingReadout
from ...signals import legendre
from ...signals.piecewise import Piecewise
from ..first_order import first_order
from ..ports import Port, ports_of

ORDERS = 3
"""An output may read a signal, its rate and its acceleration."""
_LEAST_MASS = 16 * EPS  # Of the largest. A field without mass then settles in no time that counts.


@dataclass(frozen=True, eq=False)
class Block:
    """`x' = a x + b u` and `y = c x + sum of d[k] u^(k)`, where `u` is 1 and then the ports.

    The first axis of each matrix runs over terms. The first counts as it is, and each other one
    with the departure of its weight from that at `values`.

    Attributes:
        pins: The ports that have names. They come first.
        stored: The others, which keep the model's own signals.
        first: In place of `d` at t = 0, where the field is `u0` whatever the Dirichlet data.
        start: `x(0)`.
        values: Those of all parameters.
        varying: The places of those that are inputs.
        exponents: By further term and parameter.
        to_columns: From `u` to the columns of the model's own signals.
    """

    contents: Contents
    pins: Sequence[Port]
    stored: Sequence[Port]
    a: Array
    b: Array
    c: Array
    d: Array
    first: Array
    start: Array
    values: Array
    varying: Sequence[int]
    exponents: Array
    to_columns: Array

    @property
    def outputs(self) -> list[str]:
        """A name for each row."""
        return row_names(self.contents.outputs)

    def orders(self, port: int) -> int:
        """The number of derivatives of a port's signal that the outputs read, from order 0."""
        return 1 + int(np.flatnonzero(self.d[0, ..., 1 + port].any(axis=1)).max(initial=0))

    @property
    def steady_at(self) -> list[float | None]:
        """By pin and then varying parameter, the value for which `start` is steady, or None."""
        parameters = self.contents.system.parameters
        own = {channel.name: channel.steady_at for channel in parameters.signals}
        of_parameters = [own.get(parameters.names[place]) for place in self.varying]
        return [port.channel.steady_at for port in self.pins] + of_parameters

    def description(self) -> list[str]:
        """Sentences on what it was built for. Names stand as Python's literals, in ASCII."""
        contents, system = self.contents, self.contents.system
        bound = "bound" if system.growth.is_proved else "estimate"
        lines = [
            f"A reduced model by ltmor_dolfinx, built for the tolerance tol = {contents.tol:g} and "
            f"for times from 0 to {system.t_end:g}. It carries no error bound of its own.",
            f"For its own signals, the error {bound} was {contents.report.error_bound:.2e}.",
        ]
        signals = {True: "any signal", False: "its own signal alone", None: "its own signal"}
        for port in self.pins:
            low, high = port.pieces.between(0, system.t_end).extremes()[0][:, 0]
            lines.append(
                f"Input {port.name!a}: built for {signals[contents.any_input]}. The model's own "
                f"has the range [{low:g}, {high:g}]."
            )
        names = [port.name for port in self.pins] + [
            system.parameters.names[i] for i in self.varying
        ]
        for name, value in zip(names, self.steady_at, strict=True):
            if value is not None:
                lines.append(f"It starts from the steady state for {name!a} = {value:g}.")
        for j, port in enumerate(self.pins, 1):
            if self.d[:, 1:, :, j].any():
                lines.append(f"An output depends on the rate of change of {port.name!a}.")
        for port in self.stored:
            end = port.pieces.breaks[-1]
            lines += [
                f"The signal of {port.channel.signal.label!a} is built in, up to t = {end:g}."
            ]
        parameters = system.parameters
        for place, name in enumerate(parameters.names):
            use = f"fixed at {self.values[place]:g}"
            if place in self.varying:
                has_signal = name in [channel.name for channel in parameters.signals]
                use = signals[contents.any_input] if has_signal else "constant values"
                use = f"an input, built for {use}"
            low, high = parameters.low[place], parameters.high[place]
            lines.append(f"Parameter {name!a} with the range [{low:g}, {high:g}]: {use}.")
        return list(dict.fromkeys(lines))


def block_of(small: SmallModel, contents: Contents) -> Block:
    """With the parameters of a schedule as inputs, and with its middle as their start."""
    ports, to_columns = ports_of(contents)
    order = sorted(range(len(ports)), key=lambda i: not ports[i].channel.replaceable)
    to_columns, system = to_columns[:, [0, *(1 + i for i in order)]], small.dynamics.system
    a, b, c, d, start = _of_terms(small) if isinstance(small, VaryingModel) else _of_fixed(small)
    first = d[:, 0] * ~system.boundary_columns
    terms = small.dynamics.schedule.terms.tolist() if isinstance(small, VaryingModel) else []
    if system.massless is not None:
        starts = [
            combine(small.dynamics.weights, system.massless.start),
            *system.massless.start[terms],
        ]
        first[:, ~system.is_flux] = 0
        first[:, ~system.is_flux, 0] = np.array(starts)[:, ~system.is_flux]
    varying = []
    if isinstance(small, VaryingModel):
        varying = [
            system.parameters.names.index(str(c.name)) for c in small.dynamics.schedule.channels
        ]
    return Block(
        contents,
        [port for port in ports if port.channel.replaceable],
        [port for port in ports if not port.channel.replaceable],
        a,
        b @ to_columns,
        c,
        np.pad(d, [(0, 0), (0, ORDERS - d.shape[1]), (0, 0), (0, 0)]) @ to_columns,
        first @ to_columns,
        start,
        small.dynamics.values,
        varying,
        system.parameters.exponents[terms],
        to_columns,
    )


def _of_fixed(small: SmallModel) -> tuple[Array, Array, Array, Array, Array]:
    """What the rate of a support drives is taken out of the states, so that they need no rates."""
    form = first_order(small, prefer_modes=True)
    d = form.d.copy()
    d[0] += form.c @ form.b[1]
    return form.a[None], (form.b[0] + form.a @ form.b[1])[None], form.c[None], d[None], form.start


def _of_terms(small: VaryingModel) -> tuple[Array, Array, Array, Array, Array]:
    """In coordinates that make the mass diagonal, so that fast states do not blur slow ones."""
    dynamics, readout = small.dynamics, VaryingReadout.of(small.dynamics)
    affine, system = dynamics.affine, dynamics.system
    if system.symmetric_mass:
        masses, right = np.linalg.eigh(affine.mass)
        left = right
    else:
        left, masses, right = np.linalg.svd(affine.mass)
        right = right.T
    masses = masses.clip(_LEAST_MASS * masses.max(initial=0))
    forcing = left.T @ np.array([affine.forcing, *affine.terms]) / masses[:, None]
    b, a = forcing[..., : affine.columns], forcing[..., affine.columns :] @ right
    rows = np.array([np.hstack([readout.signals, readout.states]), *readout.terms])
    d, c = rows[..., : affine.columns], rows[..., affine.columns :] @ right
    if not system.bounds_outputs:  # Otherwise a flux reads no rate of the states.
        c, d = c + readout.state_rates @ right @ a, d + readout.state_rates @ right @ b
    rates = np.zeros(d.shape)
    rates[0] = readout.signal_rates
    if not system.growth.is_proved:
        _require_stable(small, a)
    return a, b, c, np.stack([d, rates], axis=1), np.zeros(len(masses))


def _require_stable(small: VaryingModel, a: Array) -> None:
    """Outside the theorem a projection may grow, which `solve` mends for each value by itself."""
    dynamics, schedule = small.dynamics, small.dynamics.schedule
    for weights in dynamics.extremes - dynamics.weights:
        rates = np.linalg.eigvals(combine(np.append(1, weights[schedule.terms]), a))
        if (rates.real > dynamics.abscissa + _LEAST_MASS * np.abs(rates)).any():
            names = listing(str(channel.name) for channel in schedule.channels)
            raise ValueError(
                f"With {names} as an input, this model would be unstable: it is outside the "
                "theorem. Fix that with parameters=."
            )


def resampled(port: Port, degree: int, accuracy: float, order: int = 0) -> Piecewise:
    """A derivative of its own signal, on pieces so short that this degree is enough for each."""
    pieces = port.pieces.trimmed()
    for _ in range(order):
        pieces = pieces.derivative()
    rest = (
        np.linalg.matrix_power(legendre.derivative(pieces.degree), degree + 1) @ pieces.coefficients
    )
    ends, _ = pieces.extremes()
    allowed = accuracy * max(np.ptp(ends), EPS * np.abs(ends).max(), TINY)
    # The error of interpolation at Chebyshev's points; for degree 1, at the ends.
    errors = 4 * np.abs(rest).sum(axis=(1, 2)) / (4 ** (degree + 1) * math.factorial(degree + 1))
    counts = np.ceil((errors / allowed) ** (1 / (degree + 1))).astype(int).clip(1)
    breaks = pieces.breaks
    cuts = [
        np.linspace(breaks[i], breaks[i + 1], counts[i] + 1) for i in np.flatnonzero(counts > 1)
    ]
    return pieces.on(np.unique(np.concatenate([breaks, *cuts])))
