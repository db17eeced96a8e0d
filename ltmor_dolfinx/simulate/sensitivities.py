"""The sensitivities of a run, and a check of how well the model resolves them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..common.checks import Array, known_names, listing, warn_of_accuracy
from ..common.dense import ratios
from ..integrate.choice import states_at
from ..integrate.modal.states import ModalStates
from ..integrate.run import Run
from ..integrate.small_model import SmallModel
from ..integrate.tangent import output_sensitivities
from ..rom.contents import Contents, row_names
from ..rom.inputs.channels import input_names

_POORER = 0.8  # Of the modes, for a model to compare with.
_WIDE_ENOUGH = 0.02  # A range, over the value of its parameter, at any tolerance.
_AT_REST = 1e-6  # Of an output's size. A smaller change for a parameter's whole value is rounding.


def sensitivity_names(contents: Contents, given: Any) -> list[str]:
    """Return the names in the argument `sensitivities`, each once."""
    if isinstance(given, bool) or not isinstance(given, Iterable):
        raise TypeError(
            f"sensitivities must be names of parameters, such as list(model.parameters), not "
            f"{type(given).__name__}."
        )
    names = dict.fromkeys([given] if isinstance(given, str) else given)
    return list(known_names(names, contents.system.parameters.names, "parameter"))


def sensitivities_of(contents: Contents, run: Run, names: list[str], check: bool) -> Array:
    """Return the derivatives of a run's outputs, by parameter, time and row.

    With `check`, they are compared with those on other modes, and a large difference warns.
    """
    model, parameters, setting = run.model, contents.system.parameters, run.model.galerkin.setting
    if not isinstance(model.own, ModalStates):
        raise ValueError(
            f"Sensitivities need fixed parameters, but {listing(input_names(setting.channels))} "
            "follows a signal. Give it a number, or take the difference of two solves."
        )
    if not contents.outputs:
        raise ValueError(
            "Sensitivities are those of outputs. Give the problem outputs={name: ...}."
        )
    places = [parameters.names.index(name) for name in names]
    found = output_sensitivities(model.own, run.integrator, run.excitation, places)
    # Training shows a derivative only across the range, so it is known to about half the digits.
    widths, sizes = (parameters.high - parameters.low)[places], np.abs(setting.middle[places])
    allowed = np.sqrt(contents.output_tolerances.shares(contents.tol))
    least = min(np.sqrt(contents.output_tolerances.finest(contents.tol)), _WIDE_ENOUGH)
    if (is_narrow := widths <= least * sizes).any():
        warn_of_accuracy(
            f"The range of {names[is_narrow.argmax()]!r} is too narrow for the model to know the "
            "sensitivity to it. Give it a range of a tenth or more to either side."
        )
    elif check and model.rank:
        others = output_sensitivities(
            _other_states(contents, model), run.integrator, run.excitation, places
        )
        units = np.where(parameters.low[places] > 0, sizes, widths)[:, None]
        ranges = np.maximum(np.ptp(run.outputs, axis=0), _AT_REST * np.abs(run.outputs).max(axis=0))
        scales = np.maximum(np.abs(found).max(axis=1), ranges / units)
        errors = ratios(np.abs(found - others).max(axis=1), scales)
        if (excess := errors / allowed).max() > 1:
            parameter, row = np.unravel_index(excess.argmax(), excess.shape)
            warn_of_accuracy(
                f"The sensitivity of {row_names(contents.outputs)[row]!r} to {names[parameter]!r} "
                f"changes by {errors[parameter, row]:.1e} of its size with the number of modes. "
                "Reduce with a smaller tol, or with a wider range of that parameter."
            )
    return found


def _other_states(contents: Contents, model: SmallModel) -> ModalStates:
    """States to compare a model with: on the trial space or, if it has all of that, on less."""
    states = model.space
    if model.rank == contents.system.dimension and contents.nesting is not None:
        states = states_at(contents.coarse[0], model.galerkin.setting, contents.accuracy)
    elif model.rank == contents.system.dimension:
        states = states.nested(contents.modes[:, : int(np.ceil(_POORER * model.rank))])[1]
    assert isinstance(states, ModalStates)
    return states
