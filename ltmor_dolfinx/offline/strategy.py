"""Which way to a model: the proof while it pays, and else estimates from nested spaces."""

from dataclasses import dataclass
from typing import Protocol

from ..common.progress import Progress
from ..common.work import TooCostlyError, spending
from ..full.system.full_system import FullSystem
from .compress.compression import ReducedBasis
from .decay import find_fast_decay
from .enrich.effort import GIVEN_UP, OutOfReachError, may_fit, proof_budget, rings_in_all_modes
from .enrich.enrichments import solve_accuracy
from .enrich.mobius import RuleSampling
from .enrich.shifted_solves import ShiftedSolves
from .greedy import Greedy
from .nested.admission import require_stable
from .nested.growth import NestedGrowth
from .nonlinear.growth import NonlinearGrowth
from .settings import SPACE_SHARE, Settings
from .space.reductor import Reductor
from .stability.growth import NONLINEAR
from .training.training_set import TrainingSet

_NOT_ASKED = "reduce was given certify=False"
_WITHOUT_MASS = "a Max reads unknowns that have no mass, or that follow a constraint"
_TOO_COSTLY = "the proof would cost far more than a time loop"


class Sampling(Protocol):
    """A choice of Laplace points, made in rounds that each end with a compressed model.

    Attributes:
        is_done: Whether the last model is good enough, or no further round would help.
    """

    is_done: bool

    def enrich(self) -> None:
        """Solve at this round's points."""

    def compress(self) -> ReducedBasis:
        """Return the small basis, with its bounds."""


@dataclass(frozen=True, eq=False)
class Strategy:
    """The ways to a basis. They share one trial space, so each goes on where the last has ended."""

    reductor: Reductor
    solves: ShiftedSolves
    training: TrainingSet
    settings: Settings
    progress: Progress

    def basis(self) -> ReducedBasis:
        """Return the basis with bounds if they are wanted and pay, and else with estimates."""
        system = self.reductor.system
        reason = NONLINEAR if system.nonlinear else system.growth.why_estimated
        reason = reason or (_WITHOUT_MASS if _has_unbounded_max(system) else None)
        if reason or not self.settings.certify:
            with self.progress.stage("bound"):
                require_stable(self.reductor)
            if self.settings.rule is not None:
                RuleSampling(*self._parts).start_space()
            return self._estimated(reason or _NOT_ASKED)
        if self.settings.rule is not None:
            self._start_proof()
            return _last_round(RuleSampling(*self._parts))
        try:
            return self._proved(is_first_try=True)
        except TooCostlyError as error:
            has_chance = not isinstance(error, OutOfReachError)
        # The estimates soon show how large the space must be, and so whether a proof can pay.
        estimated = self._estimated(_TOO_COSTLY)
        if not has_chance or estimated.obstacle in GIVEN_UP:
            return estimated
        snapshots = estimated.modes * estimated.singular_values[: estimated.modes.shape[1]]
        if rings_in_all_modes(self.reductor, snapshots, self.settings.tol):
            return estimated
        try:
            return self._proved(is_first_try=False)
        except TooCostlyError:
            return estimated

    @property
    def _parts(self) -> tuple[Reductor, ShiftedSolves, TrainingSet, Settings, Progress]:
        return self.reductor, self.solves, self.training, self.settings, self.progress

    def _start_proof(self) -> None:
        target = SPACE_SHARE * self.settings.tol * self.training.least_share
        with self.progress.stage("bound"):
            find_fast_decay(self.reductor)
            self.reductor.space.basis.require_definite()
            self.reductor.start_proof(solve_accuracy(target, 1))

    def _proved(self, is_first_try: bool) -> ReducedBasis:
        budget = proof_budget(self.reductor, self.settings)
        if not is_first_try and not may_fit(self.reductor, budget):
            raise TooCostlyError
        self._start_proof()
        with spending(budget):
            return _last_round(Greedy(*self._parts, budget if is_first_try else None))

    def _estimated(self, reason: str) -> ReducedBasis:
        self.progress.log("The errors will be estimated, because %s.", reason)
        self.reductor.drop_proof()
        growth = NonlinearGrowth if self.reductor.system.nonlinear else NestedGrowth
        return _last_round(growth(*self._parts, reason))


def _has_unbounded_max(system: FullSystem) -> bool:
    """Whether a `Max` reads a node whose error the mass does not bound."""
    operators, unknowns = system.operators, system.unknowns
    loose = (operators.massless & ~unknowns.fixed) | unknowns.dependent
    loose |= operators.has_hidden_null_space or operators.constraint is not None
    return any(system.layout.any(nodes & loose) for nodes in system.maxima.values())


def _last_round(sampling: Sampling) -> ReducedBasis:
    while True:
        sampling.enrich()
        basis = sampling.compress()
        if sampling.is_done:
            return basis
