"""The equations of a step as PETSc sees them: on one scaled vector, with boundary conditions."""

import weakref

import numpy as np
from firedrake.petsc import PETSc

from ...backend.assembly import Parameters
from ...backend.products import Product
from ...backend.watching import Watch, inputs
from .equilibration import Equilibration
from .linearised import GivenEquations
from .stages import StageEquations


class Operators:
    """The residual of some `equations` and its derivatives, in the unknown x = z / units.

    Constrained rows are those of the identity. `single_stage` assembles J₀ + γJ₁, and `shell`
    applies the true Jacobian at the point of the last residual. An array that a method returns may
    be overwritten by the next call.
    """

    def __init__(
        self,
        equations: StageEquations | GivenEquations,
        scaling: Equilibration,
        parameters: Parameters,
    ) -> None:
        self.equations = equations
        self.problem = problem = equations.problem
        self.scaling = scaling
        self.layout = layout = scaling.layout
        self._null_space = layout.null_space or None
        self._constrained = layout.constrained if layout.constrained.size else None
        self.single_stage = equations.single_stage
        self._parameters = parameters
        self._rate: Product | None = None
        fixed = problem.structure.fixed, problem.structure.load, problem.single_stage.fixed
        self._watch = Watch(inputs(fixed))
        self.latest = np.zeros(layout.shape)  # the z of the last residual
        sizes = ((layout.size, None),) * 2
        self.shell = PETSc.Mat().createPython(sizes, _Shell(self), comm=layout.space.comm).setUp()

    def reassemble_if_changed(self) -> bool:
        """Assemble the fixed parts again if their inputs have changed, and say whether they had."""
        changed = self._watch.changed(self.layout.space.comm)
        if changed:
            self.equations.reassemble()
            self._watch.accept()
        return changed

    def physical(self, x: np.ndarray) -> np.ndarray:
        """Scaled unknowns in the user's units, with a row for each stage."""
        z = self.scaling.unscaled(x).reshape(self.layout.shape)
        return self._null_space.centred(z) if self._null_space else z

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.latest[:] = self.physical(x)
        return self._weighted(self.equations.residual(self.latest), x)

    def drift(self) -> np.ndarray | None:
        """The scaled `drift` of the equations."""
        z = self.equations.drift
        return None if z is None else self.scaling.scaled(z)

    def first_residual(self) -> tuple[np.ndarray, np.ndarray]:
        """A new x, which is the `drift` or else zero, and its residual."""
        drift = self.equations.drift
        self.latest[:] = 0 if drift is None else drift
        x = self.scaling.scaled(self.latest).copy()
        return x, self._weighted(self.equations.first_residual(self.latest), x)

    def action(self, x: np.ndarray) -> np.ndarray:
        return self._weighted(self.equations.action(self.physical(x)), x)

    def form_function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.residual(x.array_r)

    def block_action(self, x: np.ndarray) -> np.ndarray:
        """The action of a stand-in for the Jacobian, with blocks as large and a small kernel."""
        self.single_stage.move_to(self.equations.linearise(self.latest))
        return self._weighted(np.array(list(map(self.single_stage.action, self.physical(x)))), x)

    def linearise(self, x: np.ndarray) -> np.ndarray:
        """Put the forms of J₀ and J₁ at `x`, and return the unknown of the single-stage problem."""
        return self.equations.linearise(self.physical(x))

    def rate(self) -> Product:
        """J₀ in the user's units, at the point of `linearise`."""
        structure = self.problem.structure
        if self.equations.fixed and not self.problem.rate_varies:
            return self.equations.fixed
        if self._rate:
            self._rate.assemble()
        self._rate = self._rate or Product(structure.jacobian(), self._parameters)
        return self._rate

    def _weighted(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        rows = self._null_space.balanced(rows) if self._null_space else rows
        result = (rows * self.scaling.weights if self.scaling.is_active else rows).ravel()
        if self._constrained is not None:
            result[self._constrained] = x[self._constrained]
        return result


class _Shell:
    """The context of a PETSc matrix. A strong reference would make a cycle that is never freed."""

    def __init__(self, operators: Operators) -> None:
        self._operators = weakref.proxy(operators)

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operators.action(x.array_r)
