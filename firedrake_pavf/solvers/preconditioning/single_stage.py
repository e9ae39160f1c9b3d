"""Nearly inverting the Jacobian of all stages, with one solve for each; see `splittings`."""

import numpy as np
from scipy.linalg.blas import daxpy

from ..factors.factorisation import is_factorisation
from ..problems.stage_operators import StageOperators
from .around import Around
from .backoff import Backoff
from .base import Preconditioner
from .one_stage import Borrowed
from .splittings import splitting
from .stages import OfStages

_SLOW_KRYLOV = 4  # iterations for each stage; with a new matrix, about two reach Newton's tolerance


class SingleStage(Around, OfStages):
    """`single_stage` is the preconditioner of J₀ + γJ₁."""

    def __init__(
        self, operators: StageOperators, single_stage: Preconditioner, stationary: bool
    ) -> None:
        # A borrowed one is left for good if even a Krylov method fails with it.
        returns = stationary or not isinstance(single_stage, Borrowed)
        OfStages.__init__(self, operators, False, Backoff())
        self._surround(single_stage, stationary, returns)
        self._Q, L = splitting(operators.count)
        self._carried = L / L[0, 0]

    @property
    def name(self) -> str:  # type: ignore[override]
        method = "" if self.stationary else ", under a Krylov method"
        return f"a solve for each stage with {self._inner.name} of the single-stage matrix{method}"

    def rebuild(self, unknown: np.ndarray) -> bool:
        return self._inner.rebuild(self._operators.linearise(unknown))

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        slow = iterations > _SLOW_KRYLOV * self._operators.count
        return slow and is_factorisation(self._inner.pc)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        # Forward substitution. As (J₀ + γJ₁)y = r, the product γJ₁y is r − J₀y.
        operators = self._operators
        loads = self._Q.T.dot(residual.reshape(operators.shape))
        solved = np.empty(operators.shape)
        constrained = operators.constrained if operators.constrained.size else None
        for i, load in enumerate(loads):
            solved[i] = self._inner.solve(load)
            if constrained is not None:
                solved[i, constrained] = 0
            if i + 1 < len(loads):
                load -= operators.times_rate_matrix(solved[i])
                if constrained is not None:
                    load[constrained] = 0
                for j in range(i + 1, len(loads)) if load.size else ():  # SciPy refuses none.
                    daxpy(load, loads[j], a=-self._carried[j, i])
        return self._Q.dot(solved).ravel()
