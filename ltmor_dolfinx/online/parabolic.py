"""`M u' + A u = f` as an `Equation`."""

from .bounds.field import certify
from .bounds.outputs import OutputCertifier
from .dynamics import Dynamics, SmallModel


class Parabolic:
    """The equation of first order in time."""

    dynamics = staticmethod(Dynamics)
    small_model = staticmethod(SmallModel)
    certify = staticmethod(certify)
    output_certifier = staticmethod(OutputCertifier)

    def pencil(self, s: complex) -> dict[str, complex]:
        """`s M + A`."""
        return {"mass": s, "stiffness": 1}

    def pencil_derivative(self, s: complex) -> dict[str, complex]:
        """`M`."""
        return {"mass": 1}

    def energy(self, t_end: float) -> dict[str, float]:
        """`A_sym + M / T`."""
        return {"stiffness": 1, "mass": 1 / t_end}
