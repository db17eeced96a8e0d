"""The POD of a nested space. It orders the basis, for a fixed rank and for `truncate`."""

import numpy as np

from ...common.checks import Array
from ...common.dense import compress
from ...estimate.nested.samples import Samples
from ...integrate.modal.states import ModalStates
from ...linalg.orthonormal import padded
from ...linalg.ranks import on_first_rank, shared_errors
from ...linalg.spectral import pod
from ..settings import Settings
from ..space.reductor import Reductor
from .trials import Trials


def nested_pod(
    reductor: Reductor,
    trials: Trials,
    settings: Settings,
) -> tuple[Array, Array]:
    """Return the singular values and all modes of the latest run at each setting."""
    comm, space = reductor.system.layout.comm, reductor.space

    with shared_errors(comm):
        parts = [padded(_snapshots(each), space.size) for each in trials.latest()]
        own = compress(np.hstack([np.zeros((space.size, 0)), *parts]))
    gram = None if settings.product is None else space.gram(settings.product)
    snapshots = np.hstack(comm.allgather(own))
    return on_first_rank(
        comm, lambda: pod(snapshots, gram) if gram is not None else _narrow_pod(snapshots)
    )


def _narrow_pod(snapshots: Array) -> tuple[Array, Array]:
    """The POD within the span of the snapshots, which may be far smaller than the space."""
    if not 0 < (count := snapshots.shape[1]) < len(snapshots):
        return pod(snapshots)
    axes, triangle = np.linalg.qr(snapshots, "complete")
    values, modes = pod(triangle[:count])
    return padded(values, len(axes)), np.hstack([axes[:, :count] @ modes, axes[:, count:]])


def _snapshots(samples: Samples) -> Array:
    """Columns of coordinates whose POD is that of a solution, relative to its size."""
    if len(samples.motion) == 1:
        columns = samples.motion[0].T * np.sqrt(samples.survey.weights)
    else:  # Each mode of the velocity counts at the size of its kinetic energy.
        assert isinstance(samples.states, ModalStates)
        modes = samples.states.oscillators
        kinetic = modes.shapes @ modes.kinetic(samples.motion[1].T)
        columns = np.hstack([samples.motion[0].T, kinetic])
    return columns / (np.linalg.norm(columns) or 1)
