"""What `reduce` was asked for, and how the tolerance is shared out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..linalg.sparse import SparseMatrix
from ..rom.outputs import OutputTolerances
from .rule import MobiusRule

ROUGH_FIELD = 0.04
"""The bound to which a proof holds a field that has no tolerance. The outputs rest on it."""

# Shares of the tolerance. What the model leaves over is for stepping schemes and unseen parameters.
SPACE_SHARE = 0.5
MODEL_SHARE = 0.8
WHOLE_SPACE_SHARE = MODEL_SHARE  # For a space that no POD cuts.

PARAMETRIC_SPACE_SHARE = 0.35  # With parameters, the POD cuts the trial space itself as well.


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The checked arguments of `reduce`.

    Attributes:
        tol: The tolerance of the field or, if it has none, `ROUGH_FIELD`.
    """

    t_end: float
    tol: float
    has_field_tol: bool
    certify: bool
    output_tolerances: OutputTolerances
    rank: int | None
    rule: MobiusRule | None
    product: SparseMatrix | None
    any_input: bool
    t_min: float | None
    groups: int | None
    petsc_options: Mapping[str, Any] | None
    prefix: str
