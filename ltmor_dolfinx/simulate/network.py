"""Foster and Cauer networks: a few resistors and capacitors with a model's step response."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.checks import Array, known_names, positive_integer, warn_of_accuracy
from ..estimate.harmonic import harmonics
from ..rom.contents import row_names
from ..rom.inputs.excitation import FLUX_DELAY
from ..rom.outputs import EARLY_SHARE
from .foster import cauer_ladder, fit_foster, foster_curve, is_positive_sum
from .responses import left_out, linear_model, step_curves, unit_inputs
from .settling import require_harmonic_state
from .solver import Solver

_GOOD = 0.01  # The relative error of a datasheet's network.
_MOST_TERMS = 20
_PER_DECADE, _FITTED = 60, 5  # Times at which the error is taken; and one in so many is fitted.
_EARLIEST = 1e-6  # Of `t_end`, for a model without `t_min`.
_SETTLED = 12.0  # Time constants, after which a mode is within 1e-5 of its end.


@dataclass(frozen=True, eq=False)
class Network:
    """Resistors and capacitors that stand for a step response. `ReducedModel.network` makes it.

    Attributes:
        kind: In a `"foster"` network, pairs in parallel follow each other in series, the fastest
            first. The step response is the sum of `R (1 - exp(-t / (R C)))`. A `"cauer"` network is
            a ladder from the input on: each capacitor goes to ground, and its resistor to the next
            node or, at the end, to ground.
        resistances: In units of the output over the input, such as K/W. Those of a self-impedance
            are all positive.
        capacitances: Such as J/K, one for each resistance.
        error: The worst relative error of its step response, with the model's own. For a mutual
            impedance, a response counts as at least a thousandth of its largest value.
        t_min: The time from which that holds.
    """

    kind: str
    resistances: Array
    capacitances: Array
    error: float
    t_min: float

    def __repr__(self) -> str:
        lines = [
            f"{self.kind.title()} network, within {100 * self.error:.2g}% "
            f"from t = {self.t_min:.3g} on"
        ]
        lines.append(f"{'R':>12}{'C':>12}" + f"{'R C':>12}" * (self.kind == "foster"))
        for r, c in zip(self.resistances, self.capacitances, strict=True):
            lines.append(f"{r:12.5g}{c:12.5g}" + f"{r * c:12.5g}" * (self.kind == "foster"))
        return "\n".join(lines)


def network_of(
    solver: Solver,
    output: str,
    source: str,
    kind: str,
    terms: int | None,
    parameters: Mapping[str, Any] | None,
) -> Network:
    """Fit a network to the step response of an output to an input."""
    if kind not in ("foster", "cauer"):
        raise ValueError(f"Unknown kind {kind!r}. A network is 'foster' or 'cauer'.")
    if terms is not None and positive_integer(terms, "terms") > _MOST_TERMS:
        raise ValueError(
            f"A network has at most {_MOST_TERMS} terms. For more, export a '.cir' file."
        )
    times, values, bounds = _curve(solver, output, source, parameters)
    few = slice(None, None, _FITTED)
    is_positive = is_positive_sum(times[few], values[few], bounds[few], _GOOD / 2)
    if kind == "cauer" and not is_positive:
        raise ValueError(
            f"The response of {output!r} to {source!r} is no self-impedance: it is delayed, or it "
            "falls. No Cauer ladder has that. Use kind='foster', or read where the heat goes in."
        )
    scales = np.abs(values).clip(0 if is_positive else EARLY_SHARE * np.abs(values).max())
    of_model, best = bounds / (scales - np.minimum(bounds, scales / 2)), (np.inf, values, values)
    for count in [terms] if terms else range(1, _MOST_TERMS + 1):
        fit = fit_foster(times[few], values[few], scales[few], count, is_positive)
        misfits = np.abs(foster_curve(times, *fit) - values) / scales
        best = min(
            best, (float((misfits + of_model * (1 + misfits)).max()), *fit), key=lambda b: b[0]
        )
        if best[0] <= _GOOD or misfits.max() <= _GOOD / 10:
            break
    error, resistances, constants = best
    if of_model.max() > _GOOD:
        warn_of_accuracy(_remedy(solver, times[of_model.argmax()], float(of_model.max())))
    elif error > _GOOD and terms is None:
        warn_of_accuracy(
            f"The best network is only within {error:.1%}. Export a '.cir' file instead."
        )
    capacitances = constants / resistances
    if kind == "cauer":
        resistances, capacitances = cauer_ladder(resistances, constants)
    return Network(kind, resistances, capacitances, error, float(times[0]))


def _remedy(solver: Solver, time: float, error: float) -> str:
    contents, remedy = solver.contents, "a smaller tol"
    if time > contents.system.t_end:
        remedy = "a t_end over which the body settles"
    elif contents.t_min is None:
        remedy = "any_input=True and a t_min"
    return (
        f"At t = {time:.3g}, the model's own error may be {error:.2g} of the response. "
        f"Reduce with {remedy}."
    )


def _curve(
    solver: Solver, output: str, source: str, parameters: Mapping[str, Any] | None
) -> tuple[Array, Array, Array]:
    """Times from the first of interest until the body has settled, the response and its errors."""
    contents, system = solver.contents, solver.contents.system
    model, units = linear_model(solver, parameters, "A network"), unit_inputs(contents)
    if system.waves is not None:
        raise ValueError(
            "A network of resistors and capacitors cannot oscillate, but this is a wave problem. "
            "Export it as a '.cir' file, or take its frequency_response."
        )
    rows = row_names(contents.outputs)
    known_names({output: None}, rows, "output")
    known_names({source: None}, units, "input")
    if reason := left_out(contents, list(units)).get(output):
        raise ValueError(reason)
    require_harmonic_state(model.space, np.zeros(1), "steady state, and no network")

    first, row = contents.t_min or _EARLIEST * system.t_end, rows.index(output)
    end = max(_SETTLED / model.space.modes.rates.real.min(initial=np.inf), system.t_end)
    count = _FITTED * int(_PER_DECADE / _FITTED * np.log10(end / first)) + 1
    times = np.geomspace(first, end, count)
    within = times <= system.t_end
    curves = step_curves(contents, model, times[within], [source])
    values, bounds = (np.resize(a[:, row, 0], count) for a in (curves.values, curves.bounds))
    if not within.all():
        # The error then lies between that at `t_end` and that of the steady state.
        steady = harmonics(contents, model, np.zeros(1), units[source][:, None])
        values = step_curves(contents, model, times, [source]).values[:, row, 0]
        bounds[~within] = bounds[within][-1] + steady.errors[0, row, 0]
    if not np.abs(values).max() > bounds.min() and np.isfinite(bounds.min()):
        raise ValueError(
            f"The output {output!r} does not respond to {source!r}, so it has no network."
        )
    if contents.t_min is None:  # It starts where the model can be trusted, if that is early enough.
        is_rough = bounds > _GOOD / 4 * np.abs(values).clip(
            EARLY_SHARE * np.abs(values).max() * (values.min() <= 0)
        )
        kept = times > times[is_rough & (times < FLUX_DELAY * system.t_end)].max(initial=0)
        times, values, bounds = times[kept], values[kept], bounds[kept]
    return (
        times,
        values,
        np.nan_to_num(bounds, posinf=0) if not system.outputs.has_bounds else bounds,
    )
