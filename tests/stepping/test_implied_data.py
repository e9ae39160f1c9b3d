"""What Dirichlet data imply: for μ, for a canonical partner, and when they are assigned."""

import numpy as np
import pytest
from constrained_equations import taylor_hood
from equations import *
from firedrake import *
from open_equations import scheme_name

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem, Leapfrog

assigned_data = pytest.mark.filterwarnings("ignore:The Dirichlet data have been changed")


def bbm(data=None, extra=None, weight=1):
    """uₜ − uₓₓₜ + uₓ = 0 has the wave sin(x − t/2). With no `weight`, the wave is sin(x − t)."""
    mesh, t = IntervalMesh(8, 3), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 3), SpatialCoordinate(mesh)

    def exact(t):
        return sin(x - t / (1 + weight))

    def m(a, b):
        return (weight * a * b + a.dx(0) * b.dx(0)) * dx

    u, mu, v = Function(V).interpolate(exact(t)), TrialFunction(V), TestFunction(V)
    H = 0.5 * m(u, u) + (extra(u) if extra else 0)
    bcs = DirichletBC(V, exact(t) if data is None else data(exact), "on_boundary")
    return Case(HamiltonianSystem(H, u, -mu.dx(0) * v * dx, mass=m(mu, v), bcs=bcs), exact, t)


@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("options", [{}, {"auxiliary": True}], ids=str)
@pytest.mark.parametrize("weight", [1, 0])
@pytest.mark.grid
def test_derivatives_in_the_mass_form_take_one_condition(scheme, options, weight):
    case = bbm(weight=weight)
    history = case.stepper(scheme, 0.05, **options).run(2)
    assert case.error(2) < 1e-3
    assert history.drift().max() < 1e-12


def test_a_mu_that_cannot_be_known_is_refused():
    with pytest.raises(ValueError, match="cannot be known on the Dirichlet boundary of field 0"):
        bbm(extra=lambda u: u**3 * dx).stepper(AVF(), 0.05)


@assigned_data
def test_a_wave_maker_that_is_set_by_hand():
    time = Constant(0)
    case = bbm(data=lambda exact: exact(time))
    stepper = case.stepper(AVF(), 0.01)
    first = stepper.energy()
    take_steps(stepper, 1)
    for n in range(2, 101):
        time.assign(0.01 * n)
        take_steps(stepper, 1)
    assert case.error(1) < 1e-2
    assert stepper.supplied() == pytest.approx(stepper.energy() - first, abs=1e-12)


def string(given, vector=False, kinetic=None):
    """A wave of speed 1/2 on a string of density 4, with data for the `given` fields alone."""
    mesh, t = UnitIntervalMesh(8), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 3), SpatialCoordinate(mesh)
    W = VectorFunctionSpace(mesh, "CG", 3, dim=2) if vector else V * V

    def exact(t):
        return as_vector([sin(2 * x - t), -4 * cos(2 * x - t)])

    z = Function(W).interpolate(exact(t)) if vector else set_fields(Function(W), *exact(t))
    H = ((kinetic(z[1]) if kinetic else z[1] ** 2 / 8) + z[0].dx(0) ** 2 / 2) * dx
    bcs = [DirichletBC(W.sub(i), exact(t)[i], "on_boundary") for i in given]
    return Case(HamiltonianSystem(H, z, canonical(W), bcs=bcs), exact, t)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("given", [[0], [1], [0, 1]], ids=str)
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.grid
def test_data_for_one_of_a_canonical_pair(scheme, given, vector):
    case = string(given, vector)
    history = case.stepper(scheme, 0.02).run(1)
    assert case.error(1) < 2e-3
    assert history.drift().max() < 1e-12
    # The power −uₓuₜ at x = 0 and uₓuₜ at x = 1, integrated by hand.
    work = (np.sin(2) - np.sin(4)) / 2 + np.sin(2) / 2
    assert history["supplied"][-1] == pytest.approx(work, abs=0.03)


def test_a_momentum_that_cannot_be_derived_is_refused():
    with pytest.raises(ValueError, match="data of field 0 imply data for field 1.*Give both"):
        string([0], kinetic=lambda p: sqrt(1 + p**2)).stepper(AVF(), 0.1)


def plug_flow(speed):
    mesh, t = UnitSquareMesh(3, 3), Constant(0)
    z = Function(W := taylor_hood(mesh))
    bcs = [
        DirichletBC(W.sub(0).sub(1), 0, (3, 4)),
        DirichletBC(W.sub(0), as_vector([speed(t), 0]), 1),
    ]
    u, (mu, p), (v, q) = split(z)[0], TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        dot(u, u) / 2 * dx,
        z,
        (p * div(v) - q * div(mu)) * dx,
        dissipation=Constant(0.01) * inner(grad(mu), grad(v)) * dx,
        bcs=bcs,
        multipliers=[1],
    )
    return Case(system, None, t)


@assigned_data
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.grid(most=2)
def test_an_inflow_that_is_set_by_hand(scheme):
    speed = Constant(0)
    case = plug_flow(lambda t: speed)
    stepper = case.stepper(scheme, 0.1)
    take_steps(stepper, 1)
    for n in range(1, 6):
        speed.assign(0.3 * n)
        if n % 2:
            stepper.energy()
        take_steps(stepper, 1)
        assert assemble(case.u[2] * ds(1)) == pytest.approx(3, rel=1e-10)
    assert stepper.supplied() == pytest.approx(1.5**2 / 2, rel=1e-10)
    take_steps(stepper, 1)
    assert abs(assemble(case.u[2] * ds(1))) < 1e-10


@pytest.mark.parametrize(
    "speed", [lambda t: t * sqrt(t), lambda t: max_value(t - 0.2, 0) * sqrt(max_value(t - 0.2, 0))]
)
@pytest.mark.grid(most=1)
def test_a_rate_whose_formula_is_zero_over_zero(speed):
    case = plug_flow(speed)
    pressure = case.stepper(AVF(), 0.1).run(0.5, functionals={"p": case.u[2] * ds(1)})["p"]
    rate = (float(speed(Constant(0.5001))) - float(speed(Constant(0.4999)))) / 2e-4
    assert pressure[[0, -1]] == pytest.approx([0, rate], abs=1e-4)


def cavity(lid, inflow, stabilised=False):
    mesh = UnitSquareMesh(8, 8)
    x, y = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x, y + x * y * (1 - y) / 2]))
    degree = 1 if stabilised else 2
    z = Function(W := VectorFunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "CG", 1))
    u, (mu, p), (v, q) = split(z)[0], TrialFunctions(W), TestFunctions(W)
    dissipation = inner(grad(mu), grad(v)) + (0.01 * dot(grad(p), grad(q)) if stabilised else 0)
    bcs = [
        DirichletBC(W.sub(0), 0, (2, 3)),
        DirichletBC(W.sub(0), as_vector([Constant(inflow) * y * (1 - y), 0]), 1),
        DirichletBC(W.sub(0), as_vector([Constant(lid) * (1 + 15 * x * (1 - x)), 0]), 4),
    ]
    operator = (p * div(v) - q * div(mu)) * dx
    return Case(
        HamiltonianSystem(
            dot(u, u) / 2 * dx, z, operator, dissipation=dissipation * dx, bcs=bcs, multipliers=[1]
        )
    )


@pytest.mark.filterwarnings("ignore:u does not meet", "ignore:u is far from", "ignore:dt =")
@pytest.mark.parametrize("stabilised", [False, True])
def test_only_the_normal_flux_must_balance(stabilised):
    """The two corners of the lid leak unequally, which is an error of interpolation."""
    assert cavity(1, 0, stabilised).stepper(AVF(), 0.01).run(0.02).energy[-1] > 0
    with pytest.raises(ValueError, match="net flux"):
        cavity(1, 0.15, stabilised).stepper(AVF(), 0.01).run(0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("scheme", [AVF(), Furihata(order=4), PAVF(), Leapfrog()], ids=scheme_name)
@pytest.mark.grid
def test_damping_acts_on_a_moving_support_too(scheme, lumped):
    """A string of density 2 is pulled along at unit speed, so the power is the damping."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    z, mu, v = Function(V * V), TrialFunction(V * V), TestFunction(V * V)
    t = Constant(0)
    dq = dx(scheme="KMV", degree=1) if lumped else dx
    z.sub(1).assign(2)
    system = HamiltonianSystem(
        z[1] ** 2 / 4 * dq + z[0].dx(0) ** 2 / 2 * dx,
        z,
        (mu[1] * v[0] - mu[0] * v[1]) * dq,
        mass=inner(mu, v) * dq,
        dissipation=3 * mu[1] * v[1] * dq,
        source=3 * v[1] * dq,
        bcs=DirichletBC(z.function_space().sub(0), t, 1),
    )
    history = Case(system, t=t).stepper(scheme, 0.1).run(1)
    assert errornorm(Constant(1), z.sub(0)) < 1e-12
    for name in ("dissipated", "supplied"):
        assert history[name][-1] - history[name][-6] == pytest.approx(1.5, rel=1e-11)


@pytest.mark.parallel([1, 2])
def test_data_for_a_discontinuous_field_are_refused():
    mesh = UnitSquareMesh(2, 2)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    z, (mu_u, mu_h), (v_u, v_h) = Function(W), TrialFunctions(W), TestFunctions(W)
    operator = (mu_h * div(v_u) - div(mu_u) * v_h) * dx
    with pytest.raises(ValueError, match="discontinuous field.*source="):
        HamiltonianSystem(inner(z, z) * dx, z, operator, bcs=DirichletBC(W.sub(1), 1, 1))
