"""The same problem, set up in firedrake_pavf and in Irksome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from firedrake import *

# isort: split
import irksome  # After Firedrake, but before any form is compiled.

import firedrake_pavf as pavf
from benchmarks.irksome_options import CHOICES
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


def in_irksome(problem: Problem, dt: float, degree: int, choice: str) -> Run:
    """Irksome's energy-conserving cPG(degree), with one of the `CHOICES`."""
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
            return inner(irksome.Dt(u), v) * dx - _variation(hamiltonian, V, u, perp(v))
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
            return rates * dx - _variation(hamiltonian, V, field, w)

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


def _variation(hamiltonian: Callable[[Any], Any], V: Any, at: Any, direction: Any) -> Any:
    u, v = Function(V), TestFunction(V)
    return replace(derivative(hamiltonian(u), u, v), {u: at, v: direction})
