"""Fields in the Real space and on submeshes, against exact solutions."""

import numpy as np
import pytest
from controlled import careless
from coupled_equations import made, slabs, tank, tied
from equations import Case, canonical, run_python, sweep
from firedrake import *
from scipy.optimize import brentq

from firedrake_pavf import *

pytestmark = careless


@pytest.mark.parallel([1, 2])
@sweep(only=["nprocs=2"])
def test_a_mass_on_a_string():
    omega = brentq(lambda w: np.cos(w) * (2 - w**2) - 2 * w * np.sin(w), 0.1, 1.2)
    m = made(tied, cells=8, degree=3, cubic=0)
    (x,), swing = SpatialCoordinate(m.mesh), np.sin(omega) * 2 / (2 - omega**2)
    m.u.zero().sub(0).interpolate(sin(omega * x))
    m.u.sub(2).assign(swing)
    history = m.stepper(AVF(order=4)).run(2, functionals={"q": m.u[2] * dx, "f": m.u[4] * dx})
    assert history["q"] == pytest.approx(swing * np.cos(omega * history.time), abs=1e-7)
    assert history["f"] == pytest.approx(omega**2 * history["q"], abs=1e-7)
    assert history.drift().max() < 1e-13


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(order=4), Leapfrog(order=4), PAVF()], ids=repr)
@pytest.mark.grid(most=1)
def test_numbers_alone(scheme):
    R = FunctionSpace(IntervalMesh(2, 3), "R", 0)
    z = Function(R * R)
    z.sub(0).assign(1)
    Case(HamiltonianSystem(dot(z, z) / 2 * dx, z, canonical(R * R))).stepper(scheme, 0.01).run(1)
    assert list(map(float, z.subfunctions)) == pytest.approx([cos(1), -sin(1)], abs=1e-4)


def test_sloshing():
    m, omega = made(tank, cells=8, degree=3), sqrt(pi * tanh(pi))
    top = m.u.function_space()[1].mesh()
    history = m.stepper(AVF(order=4)).run(2)
    assert errornorm(cos(2 * omega) * cos(pi * SpatialCoordinate(top)[0]), m.u.sub(1)) < 1e-4
    assert history.drift().max() < 1e-12


@pytest.mark.parallel([1, 2])
@sweep(only=["nprocs=1"])
def test_two_conductors_in_contact():
    m = made(slabs, cells=4, degree=3, quartic=0)
    first = m.u.copy(deepcopy=True)
    m.stepper(AVF(order=3)).run(1)
    pairs = zip(first.subfunctions, m.u.subfunctions, strict=True)
    assert max(errornorm(exp(-0.1) * before, after) for before, after in pairs) < 1e-5


def energy_with_a_surface(H):
    """For fields that are 1 in a square and on its top, whose left half has the label 7."""
    square = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(square)
    half = Function(FunctionSpace(square, "HDiv Trace", 0))
    half.interpolate(conditional(And(x < 0.5, y > 0.99), 1, 0))
    mesh = RelabeledMesh(square, [half], [7])
    top = Submesh(mesh, 1, 4)
    z = Function(W := FunctionSpace(mesh, "CG", 1) * FunctionSpace(top, "CG", 1)).assign(1)
    from_below = Measure("ds", mesh, intersect_measures=(Measure("dx", top),))
    r = TrialFunction(W)[1] * TestFunction(W)[1] * dx(top)
    H = H(z, ds(mesh), from_below) + z[0] ** 2 * dx(mesh) + 100 * z[1] ** 2 * dx(top)
    return Case(HamiltonianSystem(H, z, dissipation=r)).stepper(AVF(), 1).energy()


@pytest.mark.parallel([1, 2])
def test_an_integral_may_not_leave_the_mesh_that_it_intersects():
    inside = energy_with_a_surface(lambda z, ds, both: z[0] ** 2 * ds(1) + z[0] * z[1] * both(7))
    assert inside == pytest.approx(102.5)
    for H in (
        lambda z, ds, both: z[0] * z[1] * both,
        lambda z, ds, both: z[0] * z[1] * both(1),
        lambda z, ds, both: z[0] ** 2 * ds + z[0] * z[1] * both(4),
    ):
        with pytest.raises(ValueError, match="reaches beyond the mesh"):
            energy_with_a_surface(H)


RESUME = """
import sys
from firedrake import *
from firedrake_pavf import *

mode, path = sys.argv[1:]
mesh = UnitSquareMesh(4, 4) if mode == "save" else load_mesh(path)
top = Submesh(mesh, 1, 4)
W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(top, "CG", 3) * FunctionSpace(mesh, "R", 0)
z, mu, v = Function(W), TrialFunctions(W), TestFunctions(W)
a, b, c = split(z)
r = (mu[0] * v[0] + mu[2] * v[2]) * dx(mesh) + dot(mu[1], v[1]) * dx(top)
system = HamiltonianSystem((a**2 + c**2) * dx(mesh) + dot(b, b) * dx(top), z, dissipation=r)
stepper = TimeStepper(system, AVF(), Constant(0), 0.1)
x = SpatialCoordinate(top)[0]
shape = as_vector([x**3, 1 - x])
if mode == "save":
    z.sub(1).interpolate(shape), z.sub(2).assign(1 / 3)
    stepper.save(path)
else:
    stepper.load(path)
    assert errornorm(shape, z.sub(1)) < 1e-14 and float(z.sub(2)) == 1 / 3
"""


@sweep
def test_a_checkpoint_on_other_ranks(tmp_path):
    run_python("-c", RESUME, "save", tmp_path / "state.h5")
    run_python("-c", RESUME, "load", tmp_path / "state.h5", ranks=2)
    other = RESUME.replace("Submesh(mesh, 1, 4)", "Submesh(mesh, 1, 3)")
    result = run_python("-c", other, "load", tmp_path / "state.h5", check=False)
    assert "field 1 on another submesh" in result.stderr


@pytest.mark.parallel([1, 2])
@sweep
def test_an_algebraic_number_is_found_from_a_singular_start():
    mesh = UnitIntervalMesh(3)
    z = Function(W := FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "R", 0))
    z.sub(0).assign(8)
    H, r = (z[0] * z[1] - z[1] ** 4 / 4) * dx, TrialFunction(W)[0] * TestFunction(W)[0] * dx
    Case(HamiltonianSystem(H, z, dissipation=r, algebraic=[1])).stepper(AVF(order=4), 0.1).run(1)
    assert float(z.sub(1)) == pytest.approx(sqrt(4 - 2 / 3), rel=1e-9)
