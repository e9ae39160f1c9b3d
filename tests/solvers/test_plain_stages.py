"""fast_path=False above order 2: Firedrake's own solver, on one residual for all stages."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import oscillating_string, schroedinger_poisson

from firedrake_pavf import *


def pendulum():
    """Its H is no polynomial, so the Gauss rule in ξ must be refined."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(V).assign(Constant([2.5, 0.5]))
    return Case(HamiltonianSystem((z[1] ** 2 / 2 - cos(z[0])) * dx, z, canonical(V)))


def warming_wall():
    V, t = FunctionSpace(UnitIntervalMesh(8), "CG", 2), Constant(0)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    dissipation, bc = mu.dx(0) * v.dx(0) * dx, DirichletBC(V, t**3, 1)
    return Case(HamiltonianSystem(u**2 / 2 * dx, u, dissipation=dissipation, bcs=bc), t=t)


@pytest.mark.parametrize(
    ("make_case", "scheme", "dt"),
    [
        (lambda: gkdv(cells=40, degree=2), AVF(order=4), 0.1),
        (rigid_body, AVF(order=4), 0.3),
        pytest.param(rigid_body, AVF(order=8), 0.3, marks=sweep),
        (pendulum, AVF(order=4), 0.3),
        (pendulum, Furihata(order=4), 0.3),
        (warming_wall, AVF(order=4), 0.05),
        pytest.param(warming_wall, AVF(order=6), 0.05, marks=sweep),
        pytest.param(lambda: oscillating_string(drive=0.5), AVF(order=4), 0.1, marks=sweep),
        pytest.param(schroedinger_poisson, AVF(order=4), 0.02, marks=sweep),
    ],
)
@pytest.mark.sweep(only=["rigid_body"])
@pytest.mark.grid(most=1)
def test_it_agrees_with_the_fast_path(make_case, scheme, dt):
    results = []
    for fast_path in True, False:
        case = make_case()
        stepper = case.stepper(scheme, dt, fast_path=fast_path)
        stepper.run(4.5 * dt)
        results.append([*values(case.u), stepper.supplied(), stepper.dissipated()])
    assert results[1] == pytest.approx(results[0], abs=1e-11 * np.abs(results[0]).max())
    matrix = stepper.snes.getJacobian()[0]
    assert matrix.getType() == "seqaij"
    assert matrix.size[0] == scheme.order * case.u.function_space().dim()


@pytest.mark.parallel([1, 2])
@pytest.mark.grid(most=1)
def test_a_tolerance_and_a_checkpoint(tmp_path):
    path, mesh = COMM_WORLD.bcast(tmp_path) / "state.h5", PeriodicIntervalMesh(40, 40)
    plain, fast = (gkdv(degree=2, mesh=mesh) for _ in range(2))
    fast.stepper(AVF(order=4), 0.01).run(1)
    stepper = plain.stepper(AVF(order=4), 0.1, fast_path=False)
    stepper.run(0.5, tolerance=1e-6, checkpoint=path)
    stepper.load(path)
    assert stepper.run(1, tolerance=1e-6).drift().max() < 1e-12
    assert distance(plain.u, fast.u) < 1e-4


PATCHES = {
    "pc_type": "python",
    "pc_python_type": "firedrake.ASMStarPC",
    "pc_star_construct_dim": 0,
}
MONOLITHIC = {"pc_type": "mg", "mg_levels": {"ksp_type": "gmres", "ksp_max_it": 2, **PATCHES}}


@pytest.mark.parametrize(
    "arguments",
    [{"solver_parameters": PATCHES}, {"solver_parameters": MONOLITHIC}, {"Jp": lambda J: 2 * J}],
    ids=["patches", "multigrid", "Jp"],
)
@pytest.mark.grid(most=2)
def test_preconditioners_see_all_stages(arguments):
    mesh = MeshHierarchy(PeriodicIntervalMesh(20, 40), 1)[-1]
    plain, fast = (gkdv(degree=2, mesh=mesh) for _ in range(2))
    stepper = plain.stepper(AVF(order=4), 0.1, fast_path=False, **arguments)
    stepper.run(0.2)
    fast.stepper(AVF(order=4), 0.1).run(0.2)
    assert distance(plain.u, fast.u) < 1e-11
    assert stepper.snes.getJacobian()[1].size[0] == 4 * plain.u.function_space().dim()
