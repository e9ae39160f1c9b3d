"""Fields that have a weak equation of their own."""

import irksome
import numpy as np
import pytest
from controlled import careless
from coupled_equations import filtered, made
from equations import Case, canonical, distance, sweep
from firedrake import *
from open_equations import assert_balanced

from firedrake_pavf import *

pytestmark = careless


def rotating_water(*more):
    mesh = PeriodicSquareMesh(4, 4, 2 * pi)
    x, y = SpatialCoordinate(mesh)
    elements = ("RT", 1), ("DG", 0), ("CG", 1), *more
    z = Function(MixedFunctionSpace([FunctionSpace(mesh, *element) for element in elements]))
    z.sub(0).interpolate(as_vector([sin(y), cos(x)]) / 3)
    z.sub(1).interpolate(1 + sin(x) * cos(y) / 5)
    return z


def test_shallow_water_with_its_potential_vorticity_is_that_of_irksome():
    z = rotating_water()
    W = z.function_space()
    (u, h, q), (flux, head, _), (v, w, r) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        (h * dot(u, u) + h**2) / 2 * dx,
        z,
        (head * div(v) - div(flux) * w - q * dot(perp(flux), v)) * dx,
        definitions=((q * h - 1) * r + dot(u, perp(grad(r)))) * dx,
    )
    stepper = Case(system).stepper(AVF(order=4), 0.1)
    history = stepper.run(0.5, functionals={"circulation": q * h * dx})
    assert history.drift().max() < 1e-13
    assert history["circulation"] == pytest.approx(4 * pi**2, rel=1e-12)

    # In cPG the auxiliary fields are of one degree less, and Gauss's rule makes q a stage value.
    y = rotating_water(("RT", 1), ("DG", 0))
    (u, h, q, flux, head), (v, w, r, a, b) = split(y), TestFunctions(y.function_space())
    gauss = irksome.TimeQuadratureLabel(3)
    F = (dot(irksome.Dt(u), v) + irksome.Dt(h) * w - head * div(v) + div(flux) * w) * dx
    F += gauss((q * dot(perp(flux), v) + (q * h - 1) * r + dot(u, perp(grad(r)))) * dx)
    F += (dot(flux - h * u, a) + (head - h - dot(u, u) / 2) * b) * dx
    scheme = irksome.ContinuousPetrovGalerkinScheme(2, quadrature_degree=7)
    options = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "mat_type": "aij"}
    theirs = irksome.TimeStepper(
        F, scheme, Constant(0), Constant(0.1), y, aux_indices=[2, 3, 4], solver_parameters=options
    )
    for _ in range(5):
        theirs.advance()
    assert max(distance(z.sub(i), y.sub(i)) for i in range(2)) < 1e-11


@pytest.mark.parametrize("scheme", [AVF(), AVF(order=4)], ids=repr)
@sweep(only=["order=4"])
def test_magnetic_relaxation_keeps_the_helicity(scheme):
    mesh = UnitCubeMesh(3, 3, 3)
    V, (x, y, s) = FunctionSpace(mesh, "N1curl", 1), SpatialCoordinate(mesh)
    W, z = V * V, Function(V * V)
    bump = sin(pi * x) * sin(pi * y) * sin(pi * s)
    z.sub(0).interpolate(bump * as_vector([y - 0.5, 0.5 - x, 0.5]))
    (A, B), (current, _), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    bcs = [DirichletBC(part, 0, "on_boundary") for part in W]
    bcs[0].apply(z)
    system = HamiltonianSystem(
        inner(curl(A), curl(A)) / 2 * dx,
        z,
        dissipation=inner(cross(current, B), cross(v, B)) * dx,
        definitions=inner(B - curl(A), w) * dx,
        bcs=bcs,
    )
    stepper = Case(system).stepper(scheme, 0.01)
    history = stepper.run(0.1, functionals={"helicity": inner(A, curl(A)) * dx})
    assert_balanced(history)
    assert history.energy[-1] < 0.9 * history.energy[0]
    assert abs(history["helicity"][0]) > 0.01
    assert history.drift("helicity").max() < 1e-12


def test_the_field_is_right_from_the_start_and_the_step_of_pavf_stays_linear():
    m = made(filtered)
    stepper = m.stepper(PAVF())

    def defect():
        return abs(assemble(m.system.definitions).dat.data_ro[1]).max()

    assert defect() < 1e-13
    stepper.run(0.3)
    before = stepper.solver_stats()
    stepper.run(0.6)
    assert defect() < 1e-13
    assert stepper.solver_stats().nonlinear_iterations - before.nonlinear_iterations == 3


@sweep
def test_a_stream_function_has_zero_mean_and_a_multiplier_is_found_beside_it():
    mesh = PeriodicIntervalMesh(16, 2 * pi)
    V, (x,) = FunctionSpace(mesh, "CG", 3), SpatialCoordinate(mesh)
    z = Function(W := V * V * FunctionSpace(mesh, "R", 0))
    z.sub(0).interpolate(sin(x))
    (u, psi, _), (mu, _, lam), (v, w, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        z,
        (lam * v - rho * mu) * dx,
        source=(2 - psi) * v * dx,
        definitions=(psi.dx(0) * w.dx(0) - u * w) * dx,
        multipliers=[2],
    )
    Case(system).stepper(AVF(order=4), 0.1).run(1)
    assert max(errornorm(sin(x) / np.e, z.sub(i)) for i in range(2)) < 1e-4
    assert float(z.sub(2)) == pytest.approx(-2)


def test_refusals_name_the_field():
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    z = Function(W := V * V * V)
    (q, p, y), mu, v = split(z), TrialFunctions(W), TestFunctions(W)
    usual = {
        "H": (q**2 + p**2) * dx,
        "u": z,
        "operator": canonical(W),
        "definitions": (y - q) * v[2] * dx,
    }
    mistakes = {
        "Field 2 is both defined and in H": {"H": (q**2 + p**2 + y**2) * dx},
        "Field 2 is defined.*also listed": {"algebraic": [2]},
        "function of field 2, which is defined": {"source": v[2] * dx},
        "field 2, but not the field itself": {"definitions": q * v[2] * dx},
        "definitions must be a form of rank 1": {"definitions": mu[2] * v[2] * dx},
        "Field 2 is both defined and in the mass": {
            "mass": ((1 + y**2) * mu[0] * v[0] + mu[1] * v[1]) * dx
        },
    }
    for message, change in mistakes.items():
        with pytest.raises(ValueError, match=message):
            HamiltonianSystem(**usual | change)
    with pytest.raises(ValueError, match="defined fields"):
        Case(HamiltonianSystem(**usual)).stepper(Leapfrog(), 0.1)
    impossible = HamiltonianSystem(**usual | {"definitions": (y**2 + 1) * v[2] * dx})
    with pytest.raises(ConvergenceError, match="defined fields could not be found"):
        Case(impossible).stepper(AVF(), 0.1).advance()
