"""Finding out why a step has failed, so that the advice is one that can help."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction
from firedrake.petsc import PETSc

from ..backend.assembly import VectorAssembler
from ..backend.vectors import as_function, norms, on_any_rank
from ..solvers.mass import PIVOTING, MassSolver
from ..solvers.outcome import OptionsError, unsupported_operation
from ..solvers.problems.formulation import applied
from ..stepping.discretisation import Discretisation
from ..stepping.equation.semi_discrete import SemiDiscreteSystem
from ..stepping.state.run_state import RunState
from ..structure.algebraic import curvature
from ..structure.probes import random_generator
from ..symbolic.forms import differentiate, substitute

_UNSOLVED = 1e-4  # of a load: far more than a factorisation leaves unless the matrix is singular


@contextmanager
def with_remedy(discretisation: Discretisation, state: RunState, steps: int) -> Iterator[None]:
    """Around the solves of the step from `state`, which comes after so many `steps`."""
    try:
        yield
    except PETSc.Error as error:
        missing = unsupported_operation(error)
        if missing is None or discretisation.integrator.active(state).step.plan.direct:
            raise
        discretisation.is_damaged = True
        raise ConvergenceError(
            f"The solver that solver_parameters choose needs an operation that this step does "
            f"not have ({missing}). Choose another snes_type, ksp_type or pc_type."
        ) from error
    except ConvergenceError as error:
        advice = _remedy(error, discretisation.system, state)
        raise ConvergenceError(
            f"Step {steps + 1}, from t = {state.time:.12g} with dt = {state.dt:.6g}, "
            f"failed: {error}. u and the stored levels are unchanged. {advice}"
        ) from error


def _remedy(error: ConvergenceError, system: SemiDiscreteSystem, state: RunState) -> str:
    """What to do about an `error` in the step from `state`."""
    if "ran out of" in str(error):
        return "Use more ranks, a coarser mesh, or an iterative solver in solver_parameters."
    level = as_function(system.space, state.values)
    for time in state.time + state.dt * np.array([0.5, 0, 1]):
        if name := _undefined_form(system, level, time):
            return (
                f"{name} is NaN or infinite at t = {time:.12g}, with u as it was before the step. "
                "Check its coefficients, and its roots, logarithms and divisions."
            )
    if system.algebraic and _has_singular_algebraic_fields(system, level):
        return (
            f"H does not determine the algebraic fields {list(system.algebraic.numbers)}: its "
            "second derivative in them is singular. Give them Dirichlet data, or add a small "
            "quadratic term in them to H."
        )
    if isinstance(error, OptionsError):
        return "Change solver_parameters and go on. Lower dt if the default fails too."
    return "Lower dt, or change solver_parameters, and go on."


def _undefined_form(system: SemiDiscreteSystem, level: Function, time: float) -> str | None:
    """The name of the first form that is not finite at this level and time."""
    system.time.set_clock(time)
    forms = {
        "The source": system.forms.source,
        "The form of the definitions": system.forms.definitions,
        "The derivative of H": differentiate(
            system.hamiltonian.whole, system.u, TestFunction(system.space)
        ),
        "The skew operator": applied(system.forms.skew, level),
        "The dissipation": applied(system.forms.dissipation, level),
        "The mass form": applied(system.forms.stepped_mass, level),
    }
    for name, form in forms.items():
        if not form.empty():
            values = VectorAssembler(substitute(form, {system.u: level}), system.parameters)()
            if on_any_rank(system.comm, not np.isfinite(values[system.boundary.free]).all()):
                return name
    return None


def _has_singular_algebraic_fields(system: SemiDiscreteSystem, level: Function) -> bool:
    """Whether their equation has no solution for a random load, even with its constants pinned."""
    hessian = curvature(system.hamiltonian.whole, system.u, system.algebraic)
    hessian = substitute(hessian, {system.u: level})
    unknown = system.algebraic.dofs & system.boundary.free
    unknown &= ~system.conditions.null_space.pins.any(axis=0)
    load = random_generator(system.space).uniform(-1, 1, unknown.size) * unknown
    try:
        solution = MassSolver(hessian, unknown, system.parameters, PIVOTING)(load)
    except (ConvergenceError, PETSc.Error):
        return True
    image = VectorAssembler(
        applied(hessian, as_function(system.space, solution)), system.parameters
    )
    left, size = (norms(system.comm, x, [unknown])[0] for x in (image() - load, load))
    return not left <= _UNSOLVED * size
