"""A model as a block with pins: what an FMU and a subcircuit have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.checks import EPS, TINY, Array, listing
from ...common.dense import combine
from ...integrate.nonlinear.states import NonlinearStates
from ...integrate.small_model import SmallModel
from ...integrate.state_space import grows_within_ranges, state_space_of
from ...rom.contents import Contents, row_names
from ...rom.inputs.channels import input_names
from ...rom.parameters.signals import places
from ...signals import legendre
from ...signals.piecewise import Piecewise
from ..ports import Port, ports_of


class NonlinearPart(NamedTuple):
    """What a nonlinear block has beside its matrices. Its `a x + b u` is `M x'` plus the terms.

    Attributes:
        states: The mass and the terms.
        of_rates: What the outputs read of `x'`.
    """

    states: NonlinearStates
    of_rates: Array


@dataclass(frozen=True, eq=False)
class Block:
    """`x' = a x + b u` and `y = c x + sum of d[k] u^(k)`, where `u` is 1 and then the ports.

    The first axis of each matrix runs over terms. The first counts as it is, and each other one
    with the deviation of its weight from that at `values`. If there is a `Max`, the coefficients of
    the fields follow the outputs.

    Attributes:
        pins: The ports that have names. They come first.
        stored: The ports without names, which keep the model's own signals.
        first: What replaces `d` at t = 0, where the field is `u0` whatever the Dirichlet data.
        start: `x(0)`.
        values: The values of all parameters.
        varying: The indices of the parameters that are inputs.
        exponents: By further term and parameter.
        to_columns: From `u` to the columns of the model's own signals.
        nonlinear: What a nonlinear model has besides.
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
    nonlinear: NonlinearPart | None = None

    @property
    def outputs(self) -> list[str]:
        """A name for each row of the outputs."""
        return row_names(self.contents.outputs)

    def orders(self, port: int) -> int:
        """The number of derivatives of a port's signal that the outputs read, from order 0."""
        return 1 + int(np.flatnonzero(self.d[0, ..., 1 + port].any(axis=1)).max(initial=0))

    @property
    def steady_at(self) -> list[float | None]:
        """The value for which `start` is steady, or None; for each pin and varying parameter."""
        parameters = self.contents.system.parameters
        own = {channel.name: channel.steady_at for channel in parameters.signals}
        of_parameters = [own.get(parameters.names[place]) for place in self.varying]
        return [port.channel.steady_at for port in self.pins] + of_parameters

    def description(self) -> list[str]:
        """Sentences on what it was built for. Names stand as Python's literals, in ASCII."""
        contents, system = self.contents, self.contents.system
        lines = [
            f"A reduced model by ltmor_dolfinx, built for the tolerance tol = {contents.tol:g} and "
            f"for times from 0 to {system.t_end:g}. It carries no error bound of its own.",
            f"For its own signals, the error {contents.error_word} was "
            f"{contents.report.error_bound:.2e}.",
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


def block_of(model: SmallModel, contents: Contents) -> Block:
    """Return a model as a block. Parameters that vary become inputs, which start at the middle."""
    ports, to_columns = ports_of(contents)
    order = sorted(range(len(ports)), key=lambda i: not ports[i].channel.replaceable)
    to_columns, form = to_columns[:, [0, *(1 + i for i in order)]], state_space_of(model)
    nonlinear = None
    if isinstance(model.own, NonlinearStates):
        of_rates = model.readout.rows.on_state[1]
        of_rates = np.pad(of_rates, [(0, form.c.shape[1] - len(of_rates)), (0, 0)])
        nonlinear = NonlinearPart(model.own, of_rates)
    galerkin, system, setting = model.galerkin, model.galerkin.system, model.galerkin.setting
    # Outside the theorem a projection may grow, which `solve` mends for each value by itself.
    if (
        setting.varies
        and not system.stability.growth.is_proved
        and grows_within_ranges(model, form)
    ):
        raise ValueError(
            f"With {listing(input_names(setting.channels))} as an input, this model would be "
            "unstable: it is "
            "outside the theorem. Fix that with parameters=."
        )
    # What the rate of a support drives is taken out of the states, so that they need no rates.
    b, d = form.b[:, 0] + form.a @ form.b[:, 1], form.d.copy()
    d[:, 0] += form.c @ form.b[:, 1]
    first, outputs = d[:, 0] * ~system.boundary_columns, system.outputs
    if system.has_singular_mass:
        starts = np.vstack([combine(galerkin.weights, outputs.start), outputs.start[setting.terms]])
        values = np.flatnonzero(~outputs.is_flux)
        first[:, values], first[:, len(outputs.is_flux) :] = 0, 0
        first[:, values, 0] = starts[:, values]
        first[0, len(outputs.is_flux) :][:1, 0] = 1  # The coefficient of `u0`.
    return Block(
        contents,
        [port for port in ports if port.channel.replaceable],
        [port for port in ports if not port.channel.replaceable],
        form.a,
        b @ to_columns,
        form.c,
        d @ to_columns,
        first @ to_columns,
        form.start,
        setting.middle,
        places(system.parameters, setting.channels),
        system.parameters.exponents[setting.terms],
        to_columns,
        nonlinear,
    )


def resampled(port: Port, degree: int, accuracy: float, order: int = 0) -> Piecewise:
    """Return a derivative of a port's signal, on pieces so short that `degree` is enough."""
    pieces = port.pieces.trimmed()
    pieces = pieces.derivative(order)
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
