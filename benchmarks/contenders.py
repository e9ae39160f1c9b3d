"""The same problem, set up in firedrake_pavf and in Irksome."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from firedrake import *

# isort: split
import irksome  # After Firedrake, but before any form is compiled.

import firedrake_pavf as pavf
from benchmarks.irksome_options import CHOICES
from benchmarks.kinds import Equation, WeakForm
from benchmarks.problems import Problem


@dataclass(frozen=True)
class Run:
    """A stepper, with access to its solution and to what it conserves."""

    stepper: Any
    solution: Callable[[], Function]
    invariant: Callable[[], float]


def ours(problem: Problem, dt: float, scheme: Any, **options: Any) -> Run:
    stepper = pavf.TimeStepper(problem.system(), scheme, Constant(0), dt, **options)
    return Run(stepper, lambda: problem.u, stepper.invariant)


def in_irksome(problem: Problem | Equation, dt: float, degree: int, choice: str) -> Run:
    """One of Irksome's conserving schemes of order 2 `degree`, with one of the `CHOICES`."""
    run = _written_out if isinstance(problem, Equation) else _derived
    return run(problem, dt, degree, choice)


def irksome_stepper(weak: WeakForm, t: Constant, dt: float, degree: int, choice: str) -> Any:
    """It is cPG, unless the choice begins with one of the `FOR_LINEAR` methods and a colon."""
    method, _, choice = choice.rpartition(": ")
    parameters = {"mat_type": "aij", **CHOICES[choice]}
    if weak.degree == 2 and not ("ILU" in choice or "Rana" in choice):
        parameters["snes_type"] = "ksponly"
    if "Rana" in choice:
        count = len(weak.unknowns[0].function_space())
        for stage in range(degree):
            fields = range(count * stage, count * (stage + 1))
            parameters[f"aux_pc_fieldsplit_{stage}_fields"] = ",".join(map(str, fields))
    options = {"solver_parameters": parameters, "bcs": list(weak.bcs)}
    new, scheme = irksome.TimeStepper, irksome.GaussLegendre(degree)
    if method == "Nyström":
        new = irksome.StageDerivativeNystromTimeStepper
    elif method == "Gauss by values":
        options["stage_type"] = "value"
    elif method == "Gauss with the data's rates":
        options["bc_type"] = "ODE"
    elif method == "Gauss":
        options["splitting"] = irksome.tools.IA
    else:
        kind = irksome.ContinuousPetrovGalerkinScheme
        kind = irksome.GalerkinCollocationScheme if "Rana" in choice else kind
        scheme = kind(degree, quadrature_degree=weak.degree * degree - 1)
        options["aux_indices"] = weak.aux_indices
    return new(weak.F, scheme, t, Constant(dt), *weak.unknowns, **options)


def _written_out(equation: Equation, dt: float, degree: int, choice: str) -> Run:
    weak = (equation.second_order if "Nyström" in choice else equation.first_order)(equation.u)
    stepper = irksome_stepper(weak, Constant(0), dt, degree, choice)
    # It also solves for any algebraic field, of which Irksome has only a mean.
    meter = pavf.TimeStepper(
        equation.system_of(copy := equation.u.copy(deepcopy=True)), pavf.AVF(), Constant(0), dt
    )

    def energy() -> float:
        weak.copy_back()
        copy.assign(equation.u)
        return meter.energy()

    def solution() -> Function:
        energy()
        return copy

    dissipates = equation.system().dissipation is not None
    return Run(stepper, solution, (lambda: math.nan) if dissipates else energy)


def _derived(problem: Problem, dt: float, degree: int, choice: str) -> Run:
    """cPG, with the equation derived from H."""
    u, V, parameters = problem.u, problem.u.function_space(), dict(CHOICES[choice])
    # Several stages make the space mixed, which rules out block storage.
    blocked = degree == 1
    parameters.setdefault("mat_type", "baij" if blocked else "aij")
    # The least time quadrature that conserves H.
    exact = {"quadrature_degree": (4 if problem.canonical else 3) * degree - 1}
    scheme = irksome.ContinuousPetrovGalerkinScheme(degree, **exact)
    if "Rana" in choice:
        scheme = irksome.GalerkinCollocationScheme(degree, **exact)
        for stage in range(0 if problem.canonical else degree):
            parameters[f"aux_pc_fieldsplit_{stage}_fields"] = f"{2 * stage},{2 * stage + 1}"
    options: dict[str, Any] = {"solver_parameters": parameters}
    if problem.canonical:
        z, field, v = u, u, TestFunction(V)
        options["bcs"] = problem.bcs

        def residual(hamiltonian: Callable[[Any], Any]) -> Any:
            return inner(irksome.Dt(u), v) * dx - variation(hamiltonian, V, u, perp(v))
    else:
        z = Function(VectorFunctionSpace(V.mesh(), V.ufl_element(), dim=2) if blocked else V * V)
        z.sub(0).assign(u)
        (field, mu), (v, w) = split(z), split(TestFunction(z.function_space()))
        if blocked:
            # Irksome's auxiliary variables must be whole fields. A time derivative has the same
            # degree in time as they do, so μ = νₜ gives the same scheme.
            mu = irksome.Dt(mu)
        else:
            options["aux_indices"] = [1]

        def residual(hamiltonian: Callable[[Any], Any]) -> Any:
            rates = irksome.Dt(field) * v - mu.dx(0) * v + mu * w
            return rates * dx - variation(hamiltonian, V, field, w)

    if "quadratic" in choice:
        options["Fp"] = residual(lambda f: problem.hamiltonian(f, linear=True))
    stepper = irksome.TimeStepper(
        residual(problem.hamiltonian), scheme, Constant(0), Constant(dt), z, **options
    )
    return Run(
        stepper,
        lambda: u if z is u else u.assign(z.sub(0)),
        lambda: assemble(problem.hamiltonian(field)),
    )


def variation(hamiltonian: Callable[[Any], Any], V: Any, at: Any, direction: Any) -> Any:
    u, v = Function(V), TestFunction(V)
    return replace(derivative(hamiltonian(u), u, v), {u: at, v: direction})
