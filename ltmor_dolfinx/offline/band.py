"""Under `t_min`: the check of the frequency responses, which training on steps does not show."""

import numpy as np

from ..common.checks import Array
from ..integrate.choice import states_at
from ..integrate.small_model import SmallModel
from ..linalg.ranks import parallel_map
from ..rom.contents import Contents
from ..rom.parameters.setting import Setting
from ..simulate.responses import frequency_curves
from .settings import MODEL_SHARE, Settings
from .space.reductor import Reductor
from .training.sample import ParameterSample

_PER_DECADE = {1: 6, 2: 100}  # Frequencies, by the order of the equation.
_RANDOM_SETTINGS = 8
_BESIDE = 1e-3  # Relative: how near to a resonance a response is taken.


def band_excess(contents: Contents, reductor: Reductor, settings: Settings) -> float:
    """Return the worst error of a frequency response over what it may be. Collective."""
    if (t_min := contents.t_min) is None:
        return 0.0
    system = contents.system
    sample = ParameterSample(system.parameters, reductor.system.reference_values, settings)
    batches = [*sample.first_batches(), sample.inner(_RANDOM_SETTINGS)]

    def at(values: Array) -> float:
        states = states_at(system, Setting.fixed(system.parameters, values), contents.accuracy)
        count = 2 + int(_PER_DECADE[system.equation.order] * np.log10(system.t_end / t_min))
        resonances = np.abs(states.modes.rates.imag) * (1 + _BESIDE)
        resonances = resonances[(resonances * t_min < 1) & (resonances * system.t_end > 1)]
        angular = np.append(np.geomspace(1 / system.t_end, 1 / t_min, count), resonances)
        model = SmallModel(states, states, np.eye(system.dimension))
        return float(frequency_curves(contents, model, angular / (2 * np.pi)).bound_ratios.max())

    values = [setting.middle for batch in batches for setting in batch]
    return max(parallel_map(reductor.system.layout.comm, at, values)) / MODEL_SHARE
