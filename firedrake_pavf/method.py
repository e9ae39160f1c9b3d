"""A scheme applied to a system: the operations on levels, with no memory of a run."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake import Constant, Function
from firedrake.petsc import PETSc

from .assembly import ScalarAssembler
from .guard import alternating_part
from .invariant import Invariant
from .model import Model
from .schemes import AVF, Scheme
from .solvers.options import SolverOptions
from .step import Step
from .symbolic.forms import depends_on, substitute
from .system import HamiltonianSystem
from .vectors import write
from .watching import inputs

Levels = Sequence[np.ndarray]
STARTUP = PETSc.Log.Event("PAVFStartUp")


class Method:
    """Holds the solvers. Each `time` below is that of the oldest level passed."""

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: float,
        options: SolverOptions,
    ) -> None:
        self.model = model = Model(system, t, dt, options)
        if options.auxiliary is False and model.coupling is None:
            raise ValueError(
                "auxiliary=False needs an operator that is a constant matrix on components with "
                "the same element, boundary conditions and quadrature as in the mass form. This "
                "one is not: leave auxiliary out."
            )
        self._options = options
        discretisation = scheme._discretise(model.hamiltonian)
        self.k = discretisation.levels
        self.invariant = Invariant(model, discretisation)
        self._field = Function(model.space)
        energy = substitute(model.hamiltonian.whole, {model.u: self._field})
        self._energy = ScalarAssembler(energy, model.parameters)
        forced = model.boundary.moving or depends_on(self.invariant.form, model.clock)
        self.conservative = discretisation.conservative and not forced
        forms = [self.invariant.form, model.hamiltonian.whole, model.operator, model.mass]
        self.autonomous = not forced and not any(depends_on(f, model.clock) for f in forms)
        self.inputs = inputs(
            [*forms, *model.boundary.expressions], model.u, t, model.clock, *self.invariant.fields
        )
        self.inputs += model.extra_inputs
        self.step = Step(model, discretisation, options)
        self._steps = [self.step]

    @cached_property
    def one_step(self) -> Step:
        """The scheme itself if it has one level, and otherwise AVF."""
        if self.k == 1:
            return self.step
        avf = AVF()._discretise(self.model.hamiltonian)
        self._steps.append(Step(self.model, avf, self._options.for_startup()))
        return self._steps[-1]

    @property
    def iterations(self) -> np.ndarray:
        """Nonlinear and linear iterations so far."""
        return np.sum([step.iterations for step in self._steps], axis=0)

    def set_step_size(self, dt: float) -> None:
        """Use this dt, and the present values of all coefficients."""
        self.model.set_step_size(dt)
        for step in self._steps:
            step.refresh()

    def extended(self, levels: Levels, time: float, count: int) -> list[np.ndarray]:
        """`levels`, continued by one-level steps until there are `count`."""
        levels = list(levels)
        while len(levels) < count:
            with STARTUP:
                newest = time + (len(levels) - 1) * self.model.step_size
                levels.append(self.one_step(levels[-1:], newest))
        return levels

    def value(self, levels: Levels, time: float) -> float:
        """The invariant of k levels. If H contains t, it is taken at their mean time."""
        self.model.set_clock(time + (self.k - 1) / 2 * self.model.step_size)
        return self.invariant(levels)

    def energy(self, state: np.ndarray, time: float) -> float:
        """The true Hamiltonian."""
        self.model.set_clock(time)
        write(self._field, state)
        return self._energy()

    def defects(self, levels: Levels, time: float) -> list[np.ndarray]:
        """How far each level is from an AVF step off the one before."""
        avf, found = self.one_step, []
        # These steps only measure, so they are no part of the cost of the solution.
        counted = avf.iterations.copy()
        for j, (old, new) in enumerate(zip(levels, levels[1:], strict=False)):
            guess = ((new - old) * self.model.boundary.free, self.step.mu)
            found.append(new - avf([old], time + j * self.model.step_size, guess))
        avf.iterations = counted
        return found

    def alternation(self, latest: Levels, now: float) -> np.ndarray:
        """What has period 2 in the last of three levels, found by looking two steps ahead."""
        path = list(latest)
        for ahead in (-1, 0):
            path.append(self.step(path[-2:], now + ahead * self.model.step_size))
        part = alternating_part(path)
        # Loose solves leave their error in integrals such as ∫u.
        return self.model.linear_invariants.removed_from(part * self.model.boundary.free)

    def restarted(
        self, state: np.ndarray, time: float, target: float, keep_first: bool
    ) -> tuple[list[np.ndarray], bool]:
        """k fresh levels from `state`, and whether they could be given the invariant `target`."""
        if not self.conservative:
            return self.extended([state], time, self.k), True
        path = self.extended([state], time, max(self.k, 3))
        levels = path[: self.k]
        # A difference of levels keeps the boundary values and every linear invariant. Along the
        # second difference, H changes at the rate −d²H(δ, δ), which is seldom near zero.
        curvature = path[2] - 2 * path[1] + path[0]
        reach = float(np.linalg.norm(self.model.norms(curvature)))
        shifted = self.invariant.restored(levels, int(keep_first), curvature, target, reach)
        if shifted is None:
            ascent = self.one_step.ascent(path[1] - path[0])
            shifted = self.invariant.restored(levels, int(keep_first), ascent, target, 4 * reach)
        return shifted or levels, shifted is not None

    def corrected(self, levels: Levels, new: np.ndarray, target: float) -> np.ndarray:
        """`new`, from a loose solve, with its linear invariants and the invariant put right."""
        increment = self.model.linear_invariants.removed_from(new - levels[0])
        window = [*levels[1:], levels[0] + increment]
        reach = float(np.linalg.norm(self.model.norms(increment)))
        ascent = self.step.ascent(increment)
        new = (self.invariant.restored(window, self.k - 1, ascent, target, reach) or window)[-1]
        self.step.accept(new)
        return new
