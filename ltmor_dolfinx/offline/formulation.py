"""The problem in the units and the precision that suit it, and a new start if they do not."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..common.checks import Array
from ..common.progress import Progress
from ..full.constraints.gauge import require_no_leak
from ..full.inputs.columns import Columns, gather_columns, with_pieces
from ..full.inputs.replay import survey
from ..full.inputs.supports import on_its_supports
from ..full.scaling import balanced, in_equilibrium, typical_data
from ..full.system.full_system import FullSystem
from ..linalg.definiteness import IndefiniteError
from .greedy import IllConditionedError
from .settings import Settings
from .stability.growth import with_growth
from .stability.waves import without_energy
from .tactics import tactics_for

Result = TypeVar("Result")

# The accuracy of the data that an `update` sets, as a share of the tolerance.
_DATA_SHARE = 1e-6  # The bound takes their error through a few loose factors.
_DATA_SHARE_FOR_OUTPUTS = 1e-8  # An output can be a thousand times as sensitive as the field.

_BEST_DATA = 1e-13  # Relative. Assembly rounds by nearly this much.


@dataclass(frozen=True, eq=False)
class Formulation:
    """A balanced system, its inputs as columns, and the settings in its units."""

    system: FullSystem
    columns: Columns
    settings: Settings


def with_formulation(
    work: Callable[[Formulation, Progress], Result],
    stated: FullSystem,
    settings: Settings,
    progress: Progress,
) -> Result:
    """`work` on the balanced system or, if its energy is not positive, on one whose is."""
    with progress.stage("inputs"):
        stated = with_pieces(stated, settings.t_end, settings.tol)
        if stated.is_wave:
            stated = on_its_supports(stated, settings.t_end)
        require_no_leak(stated, settings.t_end)
        data = _typical_data(stated, settings.t_end)
        system = balanced(stated, data, settings.t_end)
    failure = None
    if _may_have_energy(system):
        try:
            return _in_enough_precision(work, _formulate(system, settings, progress), progress)
        except IndefiniteError as error:
            failure = error
            progress.log("The energy is not positive; starting again with another.")
    with progress.stage("bound"):
        if system.is_wave:
            system = without_energy(system, settings.t_end, failure)
        else:
            system = with_growth(_weightings(stated, system, data, settings.t_end), settings.t_end)
    return _in_enough_precision(work, _formulate(system, settings, progress), progress)


def _may_have_energy(system: FullSystem) -> bool:
    operators = system.operators
    return operators.symmetric if operators.structure else operators.has_symmetric_mass


def _weightings(
    stated: FullSystem, first: FullSystem, data: Array, t_end: float
) -> Iterator[FullSystem]:
    """The balanced system, and then others that may have a positive energy."""
    yield first
    if stated.operators.constraint is not None:  # Its weights are fixed.
        return
    if not stated.operators.symmetric and (finer := stated.origin.finer_components()) is not None:
        unknowns = replace(stated.unknowns, components=finer)
        stated = replace(stated, operators=replace(stated.operators, unknowns=unknowns))
        data = _typical_data(stated, t_end)
        yield (first := balanced(stated, data, t_end))
    if stated.operators.is_coupled:
        yield balanced(stated, data, t_end, keep_weights=True)
        yield from in_equilibrium(first, t_end)


def _in_enough_precision(
    work: Callable[[Formulation, Progress], Result], problem: Formulation, progress: Progress
) -> Result:
    try:
        return work(problem, progress)
    except IllConditionedError:
        progress.log("The problem is ill-conditioned; starting again in extended precision.")
    return work(replace(problem, system=problem.system.extended()), progress)


def _typical_data(system: FullSystem, t_end: float) -> Array:
    if system.unknowns.component_count == 1 or system.operators.structure:
        return np.zeros(0)
    values = [source.signal.approximation(t_end, 0).outline(t_end) for source in system.inputs]
    samples = [survey(source, system.reference, t_end, system.layout) for source in system.inputs]
    return typical_data(system, values, samples)


def _formulate(system: FullSystem, settings: Settings, progress: Progress) -> Formulation:
    outputs = settings.output_tolerances
    share = _DATA_SHARE_FOR_OUTPUTS if outputs.wanted.any() else _DATA_SHARE
    share *= tactics_for(system).data_share
    tol = outputs.values[~outputs.absolute].min(initial=settings.tol)
    with progress.stage("inputs", "samples"):
        columns = gather_columns(system, settings.t_end, max(share * tol, _BEST_DATA), progress)
        system.origin.check_parameters(settings.t_end)  # Not before: its calls could trip a latch.
    if settings.product is not None and np.ndim(system.units):
        units = np.asarray(system.units)[~system.unknowns.fixed]
        settings = replace(settings, product=settings.product.scaled(units))
    return Formulation(system, columns, settings)
