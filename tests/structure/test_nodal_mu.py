"""Where H is the energy of the mass form, μ is a matrix times u and needs no equation."""

import pytest
from equations import *
from firedrake import *
from open_equations import euler, heat, scheme_name

from firedrake_pavf import *


def sound(mesh=None, density=1.0, stiffness=1.0, inflow=None, absorbing=False):
    mesh, t = mesh or unstructured_square(), Constant(0)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (x, y), z, n = SpatialCoordinate(mesh), Function(W), FacetNormal(mesh)
    z.sub(1).interpolate(stiffness * cos(x / 2) * cos(y / 2))
    (u, p), (a, b), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    rho, bulk = Constant(density), Constant(stiffness)
    H = (rho * inner(u, u) + p**2 / bulk) / 2 * dx
    operator = bulk / rho * (b * div(v) - div(a) * w) * dx
    data = as_vector([inflow(t) * sin(y / 2), 0]) if inflow else Constant([0, 0])
    forms = {"dissipation": dot(a, n) * dot(v, n) * ds(2)} if absorbing else {}
    case = Case(HamiltonianSystem(H, z, operator, bcs=DirichletBC(W.sub(0), data, 1), **forms), t=t)
    case.density = rho
    return case


def maxwell(mesh=None):
    """With a permittivity in the mass form, and a current."""
    mesh, t = mesh or unstructured_square(), Constant(0)
    W = FunctionSpace(mesh, "N1curl", 1) * FunctionSpace(mesh, "DG", 0)
    (x, y), z = SpatialCoordinate(mesh), Function(W)
    (E, B), (a, b), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    epsilon, wall = 1 + x * y / 10, DirichletBC(W.sub(0), 0, "on_boundary")
    forms = {"mass": (epsilon * inner(a, v) + b * w) * dx, "source": sin(t) * sin(y) * v[0] * dx}
    H = (epsilon * inner(E, E) + B**2) / 2 * dx
    return Case(HamiltonianSystem(H, z, (b * curl(v) - curl(a) * w) * dx, bcs=wall, **forms), t=t)


def burgers(mesh=None):
    """The operator contains u and t."""
    mesh, t = mesh or PeriodicIntervalMesh(16, 2 * pi), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u, mu, v = Function(V).interpolate(sin(x) / 2), TrialFunction(V), TestFunction(V)
    operator = (u / 3 + cos(t)) * (mu * v.dx(0) - mu.dx(0) * v) * dx
    return Case(HamiltonianSystem(u**2 * dx, u, operator), t=t)


CASES = {
    "sound": sound,
    "inflow and an absorbing wall": lambda mesh: sound(mesh, inflow=sin, absorbing=True),
    "Maxwell": maxwell,
    "heat": heat,
    "Burgers": burgers,
}
SCHEMES = [PAVF(), AVF(), Furihata(order=4), AVF(order=6), Kahan(), Midpoint()]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("scheme", SCHEMES, ids=scheme_name)
@pytest.mark.parallel([1, 2])
@pytest.mark.grid(most=6)
def test_the_steps_are_those_with_mu(name, scheme):
    found = CASES[name](None)
    expected = CASES[name](found.u.function_space().mesh().unique())
    without, with_mu = found.stepper(scheme, 0.02), expected.stepper(scheme, 0.02, auxiliary=True)
    history, _ = without.run(0.2), with_mu.run(0.2)
    assert (without.auxiliary, with_mu.auxiliary) == (False, True)
    assert "μ = Lu" in without.explain()
    assert distance(found.u, expected.u) < 1e-11
    assert without.supplied() == pytest.approx(with_mu.supplied(), rel=1e-10)
    assert without.dissipated() == pytest.approx(with_mu.dissipated(), rel=1e-10)
    assert isinstance(scheme, Kahan) or history.drift().max() < 1e-12


def test_mu_may_be_an_algebraic_field():
    found = euler()
    expected = euler(found.u.function_space().mesh().unique())
    stepper = found.stepper(AVF(order=4), 0.1)
    assert stepper.run(0.3).drift().max() < 1e-12
    expected.stepper(AVF(order=4), 0.1, auxiliary=True).run(0.3)
    assert not stepper.auxiliary
    assert distance(found.u, expected.u) < 1e-11


def test_a_changed_coefficient_in_si_units():
    mesh = unstructured_square()
    found, expected = (sound(mesh, density=1e3, stiffness=2e9) for _ in range(2))
    for case, auxiliary in ((found, False), (expected, True)):
        stepper = case.stepper(AVF(), 1e-11, auxiliary=auxiliary)
        stepper.run(3e-11)
        case.density.assign(2e3)
        assert stepper.run(6e-11).drift().max() < 1e-12
    for pair in zip(found.u.subfunctions, expected.u.subfunctions, strict=True):
        assert distance(*pair) < 1e-11


def test_mu_stays_where_it_is_a_projection():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 2)
    (x,), u = SpatialCoordinate(V.mesh()), Function(V).assign(1)
    diffusion = TrialFunction(V).dx(0) * TestFunction(V).dx(0) * dx
    weighted = HamiltonianSystem((1 + x) * u**2 * dx, u, dissipation=diffusion)
    assert Case(weighted).stepper(AVF(), 0.01).auxiliary
    # Where the mass form has the derivative too, μ = u holds on the boundary for any data.
    data, H = Constant(0), (u**2 + u.dx(0) ** 2) / 2 * dx
    forms = {"mass": mass_form(V) + diffusion, "bcs": DirichletBC(V, data, 1)}
    u.interpolate(x)
    stepper = Case(HamiltonianSystem(H, u, dissipation=diffusion, **forms)).stepper(AVF(), 0.01)
    stepper.advance()
    assert not stepper.auxiliary
    data.assign(1)
    u.assign(1)
    stepper.advance()
    assert not stepper.auxiliary
    assert errornorm(Constant(1), u) < 1e-13


def test_fieldsplit_options_that_name_the_fields_of_mu_keep_it():
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_0_fields": "0,1"}
    options |= {"pc_fieldsplit_1_fields": "2,3", "pc_fieldsplit_type": "multiplicative"}
    options |= {f"fieldsplit_{i}": {"ksp_type": "preonly", "pc_type": "lu"} for i in (0, 1)}
    found = sound()
    expected = sound(found.u.function_space().mesh().unique())
    stepper = found.stepper(AVF(), 0.02, solver_parameters=options)
    stepper.run(0.1)
    expected.stepper(AVF(), 0.02).run(0.1)
    assert stepper.auxiliary and "fieldsplit" in stepper.explain()
    assert distance(found.u, expected.u) < 1e-11
