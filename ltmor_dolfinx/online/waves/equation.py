"""`M u'' + C u' + A u = f` as an `Equation`."""

from ..horizon import Horizon
from ..system import ProjectedSystem
from ..varying.schedule import Schedule, Setting
from .component_bounds import certify_components, component_distances
from .dynamics import SmallWaveModel, WaveDynamics
from .field_bound import certify
from .output_bounds import WaveOutputCertifier, readout
from .supports import wave_excitation, with_slopes


class Wave:
    """The equation of second order in time."""

    order = 2
    driving = staticmethod(with_slopes)
    excitation = staticmethod(wave_excitation)
    small_model = staticmethod(SmallWaveModel)
    readout = staticmethod(readout)
    certify = staticmethod(certify)
    certify_components = staticmethod(certify_components)
    component_distances = staticmethod(component_distances)
    output_certifier = staticmethod(WaveOutputCertifier)

    def dynamics(
        self, system: ProjectedSystem, setting: Setting, tol: float, horizon: Horizon | None = None
    ) -> WaveDynamics:
        """Return the integrator of a wave, whose parameters are fixed. It takes no `horizon`."""
        assert not isinstance(setting, Schedule)
        return WaveDynamics(system, setting, tol)

    def pencil(self, s: complex) -> dict[str, complex]:
        """`s^2 M + s C + A`."""
        return {"mass": s * s, "damping": s, "stiffness": 1}

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """`2 s M + C`."""
        return {"mass": 2 * s, "damping": 1}

    def energy(self, t_end: float) -> dict[str, float]:
        """`A + M / T^2`."""
        return {"stiffness": 1, "mass": t_end**-2}
