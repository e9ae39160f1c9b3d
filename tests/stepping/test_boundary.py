"""Dirichlet data mean what they mean to Firedrake."""

from functools import cached_property

import numpy as np
import pytest
from equations import *
from finat import element_factory
from firedrake import *

from firedrake_pavf import AVF, PAVF, HamiltonianSystem, PAVFWarning, TimeStepper

PATHS = [{}, {"fast_path": False}, {"solver_parameters": {"pc_type": "fieldsplit"}}]


def string(conditions):
    mesh = UnitIntervalMesh(32)
    V, (x,), t = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0)

    def exact(t):
        return as_vector([sin(3 * (x - t)), -3 * cos(3 * (x - t))])

    z = set_fields(Function(V * V), *exact(t))
    q, p = split(z)
    H = (p**2 + q.dx(0) ** 2) / 2 * dx
    bcs = conditions(z, exact(t))
    return Case(HamiltonianSystem(H, z, canonical(V * V), bcs=bcs), exact, t)


def zero_conditions(z, _):
    return [DirichletBC(field, 0, "on_boundary") for field in z.function_space()]


class Clamp(DirichletBC):
    @cached_property
    def nodes(self):
        """The slope as well as the value."""
        return self.function_space().boundary_nodes(1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("options", PATHS, ids=str)
@pytest.mark.sweep(only=["fast_path"])
def test_a_subclass_with_its_own_nodes(options):
    """The first mode of a cantilever, which is a mode of no other support."""
    mesh, k = UnitIntervalMesh(16), 1.8751040687
    V, (x,) = FunctionSpace(mesh, "Hermite", 3), SpatialCoordinate(mesh)
    ratio = (cosh(k) + cos(k)) / (sinh(k) + sin(k))
    mode = cosh(k * x) - cos(k * x) - ratio * (sinh(k * x) - sin(k * x))
    z = Function(V * V)
    z.sub(0).project(mode, solver_parameters={"pc_type": "lu"})
    u, p = split(z)
    H = (p**2 + u.dx(0).dx(0) ** 2) / 2 * dx
    bcs = [Clamp(field, 0, 1) for field in z.function_space()]
    system = HamiltonianSystem(H, z, canonical(V * V), bcs=bcs)
    # The garbage collector can empty this cache at any time, and equal elements are then two.
    element_factory._cache.clear()
    TimeStepper(system, PAVF(), Constant(0), 0.01, **options).run(0.5)
    assert errornorm(mode * cos(k**2 * 0.5), z.sub(0)) < 5e-4


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("setter", [DirichletBC.set_value, DirichletBC.function_arg.fset])
def test_data_in_t_move_however_they_are_given(setter, late):
    case = string(zero_conditions)
    stepper = case.stepper(PAVF(), 0.01) if late else None
    for bc, g in zip(case.system.bcs, case.exact(case.t), strict=True):
        setter(bc, g)
    (stepper or case.stepper(PAVF(), 0.01)).run(0.5)
    assert case.error(0.5) < 1e-3


def test_homogenised_data_no_longer_move():
    case = string(lambda z, g: [DirichletBC(z.function_space().sub(0), g[0], 1)])
    stepper = case.stepper(PAVF(), 0.01)
    case.system.bcs[0].homogenize()
    assert stepper.run(0.2).drift().max() < 1e-13
    case.stepper(PAVF(), 0.01, restore_invariant=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("data", [lambda z: z.sub(0), lambda z: z[0]], ids=["sub", "index"])
def test_u_as_its_own_data_holds_the_boundary(data):
    own, copied = (
        string(lambda z, _, g=g: DirichletBC(z.function_space().sub(0), g(z), "on_boundary"))
        for g in (data, lambda z: z.sub(0).copy(deepcopy=True))
    )
    steppers = [case.stepper(PAVF(), 0.01) for case in (own, copied)]
    found, expected = (
        stepper.run(0.2, functionals={"q": case.u[0] * dx})["q"]
        for stepper, case in zip(steppers, (own, copied), strict=True)
    )
    assert found == pytest.approx(expected, rel=1e-12)
    # A step that took the data for a change would start afresh, with Newton's method.
    assert steppers[0].solver_stats().nonlinear_iterations < 25


@pytest.mark.parametrize("data", [lambda z: z.sub(1), lambda z: 2 * z[0]], ids=["other", "twice"])
def test_other_data_in_u_are_refused(data):
    case = string(lambda z, _: DirichletBC(z.function_space().sub(0), 1 * data(z) + 0 * z[0], 2))
    with pytest.raises(ValueError, match="expression in u.*interpolate them"):
        case.stepper(PAVF(), 0.01)


def test_new_data_at_each_step_need_no_new_solver():
    case = string(zero_conditions)
    stepper = case.stepper(AVF(), 0.01)
    snes, nodes = stepper.snes, case.system.bcs[0].nodes
    with pytest.warns(PAVFWarning, match="boundary values were replaced"):
        for value in np.linspace(0, 0.1, 5):
            case.system.bcs[0].set_value(Constant(value))
            take_steps(stepper, 1)
            assert case.u.sub(0).dat.data_ro[nodes] == pytest.approx(value)
    assert stepper.snes is snes
