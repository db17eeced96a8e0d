"""Which nodes of a `Max` a model keeps: those that are highest, or nearly, in some run.

The others are put in groups, each within a box. A run reads those boxes too, and
so knows if a dropped node could be the highest after all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ..common.checks import ROUNDING, TINY, Array
from ..common.dense import compress
from ..integrate.choice import integrator_for, states_at
from ..integrate.readout import Readout
from ..integrate.survey import survey_of
from ..linalg.ranks import on_first_rank, parallel_map
from ..rom.inputs.excitation import Excitation
from ..rom.maxima import Maximum
from ..rom.parameters.setting import Setting
from ..rom.system import ReducedSystem
from .compress.compression import ReducedBasis
from .settings import Settings
from .space.reductor import Reductor
from .training.sample import ParameterSample
from .training.training_inputs import random_histories
from .training.training_set import TrainingSet

_FEW_NODES = 256  # So many are all kept.
_HISTORIES, _RANDOM_SETTINGS = 12, 8
_MOST_STATES = 4096  # Of all runs together.
_SLACK = 0.02  # Of its tolerance: how far a box may reach above the maximum in those states.
_MARGIN = 1.5  # On the width of a box there, for the states between them.
_HELD_BYTES = 2**26  # Up to this size, a model that was never saved holds all nodes as well.
_CHUNK = 2**22  # Values at a time, for the memory.


def with_hot_nodes(
    basis: ReducedBasis, reductor: Reductor, training: TrainingSet, settings: Settings
) -> ReducedBasis:
    """Return a basis with the final nodes of each `Max`, in place of a sample. Collective."""
    system, comm = basis.system, reductor.system.layout.comm
    if not system.maxima:
        return basis
    sample = ParameterSample(system.parameters, reductor.system.reference_values, settings)
    batches = [*sample.first_batches(), sample.inner(_RANDOM_SETTINGS)]
    tasks = [(each, given.excitation) for b in batches for each in b for given in training.inputs]
    if system.nonlinear is None:
        fixed = [each for b in batches for each in b if not each.varies] or batches[0]
        histories = random_histories(system, reductor.sources, settings, _HISTORIES)
        tasks += [(fixed[-n % len(fixed)], history) for n, history in enumerate(histories)]
    accuracy = settings.tol if basis.nesting is None else basis.nesting.accuracy
    runs = parallel_map(comm, partial(_states, system, accuracy, len(tasks)), tasks)
    shares, maxima = settings.output_tolerances.shares(settings.tol), []
    for row in (each.row for each in system.maxima):
        nodes = reductor.nodal_values.gathered(row)
        if basis.subspace is not None:
            nodes = nodes @ scipy.linalg.block_diag(np.eye(system.known.count), basis.subspace)
        share = min(shares[row], settings.tol if np.isinf(shares[row]) else 1)
        maxima.append(on_first_rank(comm, partial(_pruned, row, nodes, runs, share)))
    return replace(basis, system=replace(system, maxima=tuple(maxima)))


def _states(
    system: ReducedSystem, accuracy: float, runs: int, task: tuple[Setting, Excitation]
) -> Array:
    """The coefficients of the fields at some times of one of so many runs, by time and field."""
    setting, excitation = task
    states, survey = states_at(system, setting, accuracy), survey_of(system, excitation.signal)
    fields = Readout(states).fields(integrator_for(system, setting)(states, excitation), survey)
    return fields[:: 1 + runs * len(fields) // _MOST_STATES]


def _pruned(row: int, nodes: Array, runs: Sequence[Array], share: float) -> Maximum:
    """The `Max` on these nodes, to a `share` of its range in each run."""
    if len(nodes) <= _FEW_NODES:
        return Maximum.on(row, nodes)
    axes, nodes = _principal_axes(nodes, runs)
    whole = Maximum(row, axes, nodes, nodes[:0])
    highest = [whole(run)[0] for run in runs]
    # Where the maximum rests, as on a hot wall, the motion of the other nodes gives the scale.
    changes = [np.ptp(run @ axes.T @ nodes[:: 1 + len(nodes) // _FEW_NODES].T, 0) for run in runs]
    limits = [
        share * (np.ptp(top) or change.max()) + ROUNDING * np.abs(top).max()
        for top, change in zip(highest, changes, strict=True)
    ]
    ceilings = np.concatenate([top + _SLACK * x for top, x in zip(highest, limits, strict=True)])
    kept, widths = _boxes(nodes, np.vstack(runs) @ axes.T, ceilings)
    all_nodes = nodes if len(widths) and nodes.nbytes <= _HELD_BYTES else None
    return Maximum(row, axes, kept, widths, float(limits[0] or max(limits)), all_nodes)


def _principal_axes(nodes: Array, runs: Sequence[Array]) -> tuple[Array, Array]:
    """Coordinates in which few are large in any state, so that boxes are tight; and the nodes.

    The first stays the coefficient of `u0`, whose offset would drown all else.
    """
    orthonormal, triangle = np.linalg.qr(nodes[:, 1:])
    changes = [run[:, 1:] @ triangle.T for run in runs]
    snapshots = np.vstack([each / (np.linalg.norm(each) + TINY) for each in changes])
    turn = np.linalg.svd(compress(snapshots.T))[0]
    axes = scipy.linalg.block_diag(1.0, turn.T @ triangle)
    return axes, np.column_stack([nodes[:, 0], orthonormal @ turn])


def _boxes(nodes: Array, states: Array, ceilings: Array) -> tuple[Array, Array]:
    """Halve groups of nodes until the box of each stays under the `ceilings` in all `states`.

    Returns:
        The centres of the boxes, followed by the nodes that are in none; and their half widths.
    """
    order, sizes = np.arange(len(nodes)), np.array([len(nodes)])
    scales = np.abs(states / np.linalg.norm(states[:, 1:], axis=1)[:, None].clip(TINY))
    scales = np.append(1, scales[:, 1:].mean(axis=0) * np.abs(states[:, 1:]).max(initial=0))
    centres, widths, single = [], [], []
    while len(order):
        firsts, groups = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        members = nodes[order]
        low, high = np.minimum.reduceat(members, firsts), np.maximum.reduceat(members, firsts)
        middle, width = (low + high) / 2, (high - low) / 2
        is_small = sizes <= 2  # A box takes as much room as two nodes.
        fits = ~is_small
        fits[fits] = _stay_under(middle[fits], _MARGIN * width[fits], states, ceilings)
        centres.append(middle[fits])
        widths.append(width[fits])
        single.append(members[is_small[groups]])
        keys = members[np.arange(len(order)), (width * scales).argmax(axis=1)[groups]]
        is_split = ~fits & ~is_small
        order = order[np.lexsort([keys, groups])][is_split[groups]]
        sizes = np.column_stack([sizes[is_split] // 2, -(-sizes[is_split] // 2)]).ravel()
    return np.vstack(centres + single), np.vstack(widths)


def _stay_under(centres: Array, widths: Array, states: Array, ceilings: Array) -> Array:
    """For each box, whether its highest value is at most the ceiling in every state."""
    boxes, reads = np.hstack([centres, widths]), np.hstack([states, np.abs(states)]).T
    parts = np.array_split(boxes, 1 + len(boxes) * len(states) // _CHUNK)
    return np.concatenate([(part @ reads <= ceilings).all(axis=1) for part in parts])
