"""The same problem, set up in firedrake_pavf and in Irksome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from firedrake import *

# isort: split
import irksome  # After Firedrake, but before any form is compiled.

import firedrake_pavf as pavf

from .problems import Problem


@dataclass(frozen=True)
class Run:
    """A stepper, with access to its solution and to what it conserves."""

    stepper: Any
    solution: Callable[[], Function]
    invariant: Callable[[], float]


def ours(problem: Problem, dt: float, scheme: Any, **options: Any) -> Run:
    u = problem.u
    mu, v = TrialFunction(u.function_space()), TestFunction(u.function_space())
    operator = (-inner(perp(mu), v) if problem.canonical else mu.dx(0) * v) * dx
    system = pavf.HamiltonianSystem(problem.hamiltonian(u), u, operator, bcs=problem.bcs)
    stepper = pavf.TimeStepper(system, scheme, Constant(0), dt, **options)
    return Run(stepper, lambda: u, stepper.invariant)


def in_irksome(
    problem: Problem, dt: float, scheme: Any, parameters: dict[str, Any], blocked: bool = False
) -> Run:
    """With `blocked`, u and μ share a vector space, so that PETSc can store 2×2 blocks."""
    u, V = problem.u, problem.u.function_space()
    options: dict[str, Any] = {"solver_parameters": parameters}
    if problem.canonical:
        v = TestFunction(V)
        F = inner(irksome.Dt(u), v) * dx - _variation(problem, u, perp(v))
        stepper = irksome.TimeStepper(
            F, scheme, Constant(0), Constant(dt), u, bcs=problem.bcs, **options
        )
        return Run(stepper, lambda: u, lambda: assemble(problem.hamiltonian(u)))

    z = Function(VectorFunctionSpace(V.mesh(), V.ufl_element(), dim=2) if blocked else V * V)
    z.sub(0).assign(u)
    (field, mu), (v, w) = split(z), split(TestFunction(z.function_space()))
    if blocked:
        # Irksome's auxiliary variables must be whole fields. A time derivative has the same
        # degree in time as they do, so μ = νₜ gives the same scheme.
        mu = irksome.Dt(mu)
    elif isinstance(scheme, irksome.ContinuousPetrovGalerkinScheme):
        options["aux_indices"] = [1]
    F = (irksome.Dt(field) * v - mu.dx(0) * v + mu * w) * dx - _variation(problem, field, w)
    stepper = irksome.TimeStepper(F, scheme, Constant(0), Constant(dt), z, **options)
    return Run(stepper, lambda: u.assign(z.sub(0)), lambda: assemble(problem.hamiltonian(field)))


def _variation(problem: Problem, at: Any, direction: Any) -> Any:
    u, v = Function(problem.u.function_space()), TestFunction(problem.u.function_space())
    return replace(derivative(problem.hamiltonian(u), u, v), {u: at, v: direction})


def galerkin(problem: Problem, degree: int) -> Any:
    """cPG with the least time quadrature that conserves H."""
    power = 4 if problem.canonical else 3
    return irksome.ContinuousPetrovGalerkinScheme(degree, quadrature_degree=power * degree - 1)


def lagged(
    *,
    solver: str = "petsc",
    mat_type: str = "baij",
    ordering: str = "nd",
    lag: int = -2,
    stol: float = 1e-13,
    **more: Any,
) -> dict[str, Any]:
    """Newton's method with one factorisation for many steps."""
    return {
        "mat_type": mat_type,
        "snes_lag_jacobian": lag,
        "snes_lag_jacobian_persists": True,
        "snes_rtol": 0,
        "snes_atol": 0,
        "snes_stol": stol,
        "snes_max_it": 100,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": solver,
        "pc_factor_mat_ordering_type": ordering,
        **more,
    }


# Firedrake's defaults, with a tolerance that conserves H.
AS_IN_DEMOS = {"snes_rtol": 1e-12, "snes_stol": 1e-8}

# The fastest that conserve H to 1e-12 among those in tune_irksome.py.
_KEPT_LU = lagged(stol=1e-12)
_KEPT_ILU = lagged(stol=1e-12, pc_type="ilu", pc_factor_levels=2, ordering="natural")
TUNED = {
    "A": _KEPT_ILU,
    "A10": _KEPT_ILU,
    "B": _KEPT_LU,
    "C": lagged(stol=1e-12, lag=30),
}


def _tuned_two_stages(case: str, problem: Problem, dt: float, scheme: Any) -> Run:
    # Stages make the space mixed, which rules out block storage.
    return in_irksome(
        problem, dt, scheme, (TUNED[case] if case == "C" else _KEPT_LU) | {"mat_type": "aij"}
    )


@dataclass(frozen=True)
class Contender:
    start: Callable[[str, Problem, float], Run]
    coarser: int = 1  # a fourth-order scheme takes this many times fewer steps
    timed_steps: int | None = None  # too slow to run to the end in 2D
    cases: tuple[str, ...] = ("A", "A10", "B", "C")


OURS, LOOSE, DEMOS, BEST = "PAVF", "PAVF, loose solves", "cPG(1) as in demos", "cPG(1) tuned"
ITERATIVE = "PAVF, iterative preset"
_SMALL = ("A", "B", "C")
CONTENDERS = {
    OURS: Contender(lambda case, p, dt: ours(p, dt, pavf.PAVF())),
    LOOSE: Contender(
        lambda case, p, dt: ours(
            p, dt, pavf.PAVF(), solver_parameters={"ksp_rtol": 1e-6}, restore_invariant=True
        )
    ),
    ITERATIVE: Contender(
        lambda case, p, dt: ours(p, dt, pavf.PAVF(), solver_parameters=pavf.presets.ITERATIVE),
        cases=("A", "A10"),
    ),
    "AVF": Contender(lambda case, p, dt: ours(p, dt, pavf.AVF())),
    DEMOS: Contender(
        lambda case, p, dt: in_irksome(p, dt, galerkin(p, 1), AS_IN_DEMOS), timed_steps=3
    ),
    BEST: Contender(lambda case, p, dt: in_irksome(p, dt, galerkin(p, 1), TUNED[case], True)),
    "cPG(1), kept LU": Contender(
        lambda case, p, dt: in_irksome(p, dt, galerkin(p, 1), _KEPT_LU, True), cases=("A", "A10")
    ),
    "cPG(2) tuned": Contender(
        lambda case, p, dt: _tuned_two_stages(case, p, dt, galerkin(p, 2)), coarser=4, cases=_SMALL
    ),
    "Gauss-Legendre(2) tuned": Contender(
        lambda case, p, dt: _tuned_two_stages(case, p, dt, irksome.GaussLegendre(2)),
        coarser=4,
        cases=_SMALL,
    ),
}
