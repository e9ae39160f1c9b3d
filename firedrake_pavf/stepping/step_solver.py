"""One step of a scheme, as a function of its levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..backend.vectors import components, norms, on_any_rank, summed
from ..solvers import formulation
from ..solvers.checked import CheckedSolver
from ..solvers.layout import Layout
from ..solvers.options import SolverOptions
from .accuracy import AllowedError
from .clocked_system import ClockedSystem
from .power import PowerMeter

SOLVE = PETSc.Log.Event("PAVFSolve")
FINEST_RULE = (
    "AVF has reached its finest Gauss rule in ξ, and H may not be conserved to round-off. The "
    "density is not smooth, or dt is large. Use Furihata(), which needs no such rule, or lower dt."
)
Guess = tuple[np.ndarray, np.ndarray | None] | None  # estimates of δ and μ


class StepSolver(ABC):
    """Maps k levels to the next. It changes neither them nor the user's u."""

    def __init__(self, system: ClockedSystem, options: SolverOptions, stages: int = 1) -> None:
        if options.auxiliary is False and system.coupling is None:
            raise ValueError(
                "auxiliary=False needs an operator that is a constant matrix on components with "
                "the same element, boundary conditions and quadrature as in the mass form. This "
                "one is not, or the energy budget needs μ: leave auxiliary out."
            )
        self._system, self._options = system, options
        self._solvers: list[CheckedSolver] = []  # the last one finds δ
        self._allowed = AllowedError(stages, system.norms)
        self._matched = options.matched
        self.mu: np.ndarray | None = None
        self._newest: np.ndarray | None = None
        # Fieldsplit needs at least two fields to split.
        splits = options.parameters.get("pc_type") == "fieldsplit" and len(system.space) == 1
        self._coupling = None if splits and options.auxiliary is None else system.coupling
        self._meter = PowerMeter(system) if system.exchanges_energy else None
        self._components = [part.dofs for part in components(system.space)]

    @abstractmethod
    def _next_level(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess
    ) -> np.ndarray: ...

    @abstractmethod
    def _mean_power(self, meter: PowerMeter) -> np.ndarray: ...

    def transfer(self) -> np.ndarray | None:
        """The energy dissipated and supplied in the last step, if the system exchanges any."""
        return self._system.step_size * self._mean_power(self._meter) if self._meter else None

    def _new_layout(self, copies: int) -> Layout:
        interleave = not self._options.needs_fields
        return Layout(self._system.space, copies, self._system.boundary, interleave)

    def _formulated(
        self, equations: formulation.StepEquations, layout: Layout, linear: bool
    ) -> formulation.SplitProblem:
        if self._coupling is None:
            return formulation.coupled(equations, layout, linear)
        return formulation.reduced(equations, layout, linear, self._coupling)

    @property
    def keeps_mu(self) -> bool:
        return self._coupling is None

    @property
    def snes(self) -> PETSc.SNES:
        return self._solvers[-1].snes

    @property
    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""
        return self._solvers[-1].noise_scales

    def refresh(self) -> None:
        """Catch up with changes to dt or to coefficients."""
        self._allowed.reset()
        for solver in self._solvers:
            solver.refresh()

    def __call__(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess = None
    ) -> np.ndarray:
        """The level after `levels`, the oldest of which is at `time`."""
        with SOLVE:
            new = self._next_level(levels, time, guess)
            if on_any_rank(self._system.comm, not np.isfinite(new).all()):
                raise ConvergenceError("the solution is no longer finite")
            self._newest = self._system.solved(new, time + len(levels) * self._system.step_size)
            return self._newest

    def accept(self, adjusted: np.ndarray) -> None:
        """Take a small adjustment of the last result as the level that the next step follows."""
        self._newest = adjusted

    def ascent(self, increment: np.ndarray) -> np.ndarray:
        """A direction in which H grows, which keeps the boundary values and integrals like ∫u."""
        if self._coupling is not None:
            direction = self._coupling.nodal(increment)
        else:
            assert self.mu is not None
            direction = self.mu
        # This gives each component the units of u, times a common factor.
        sizes = norms(self._system.comm, increment, self._components)
        direction = direction * self._system.stepped if self._system.algebraic else direction
        ascent = np.empty_like(direction)
        for part, size in zip(self._components, sizes, strict=True):
            ascent[part] = direction[part] * size**2
        ascent = self._system.linear_invariants.removed_from(ascent)
        # H then has much the same slope along it from step to step.
        return ascent / (summed(self._system.comm, ascent @ direction) or 1)
