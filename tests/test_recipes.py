"""The manual's recipes, against known solutions. A test has the name of its recipe."""

import re

import numpy as np
import pytest
from equations import ROOT, Case, values
from firedrake import *
from scipy.linalg import expm
from scipy.special import dawsn, ellipj

from firedrake_pavf import AVF, Furihata, Leapfrog

PAGE = (ROOT / "docs" / "reference" / "recipes.md").read_text("utf-8")
RECIPES = {}
exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), RECIPES)


@pytest.fixture
def recipe(request):
    return RECIPES[request.node.originalname.removeprefix("test_")]


def run(system, end, steps, scheme=None):
    stepper = Case(system, t=RECIPES["t"].assign(0)).stepper(scheme or AVF(order=4), end / steps)
    history = stepper.run(end)
    assert np.ptp(history.invariant) < 1e-12 * max(abs(history.energy).max(), 1)
    return system.u


def line(cells, length, *element):
    mesh = PeriodicIntervalMesh(cells, length)
    return FunctionSpace(mesh, *element), SpatialCoordinate(mesh)[0]


def test_each_has_a_test():
    assert all(
        f"test_{name}" in globals() for name in re.findall(r"^def (\w+)", PAGE, re.MULTILINE)
    )


def test_elastic_body(recipe):
    """Dust at rest in the laboratory turns backwards in the frame."""
    mesh = UnitSquareMesh(1, 1)
    X, system = (
        SpatialCoordinate(mesh),
        recipe(VectorFunctionSpace(mesh, "CG", 1), lambda _: 0, 3, 0.5),
    )
    system.u.sub(1).interpolate(-3 * 0.5 * perp(X))
    assert errornorm(cos(0.5) * X - sin(0.5) * perp(X) - X, run(system, 1, 10).sub(0)) < 1e-7


def test_maxwell(recipe):
    """A cavity mode, whose conduction current is made up for by J."""
    mesh, t = SquareMesh(6, 6, pi), RECIPES["t"]
    x, _ = SpatialCoordinate(mesh)
    E = as_vector([0, sin(x) * cos(t / 2)])
    W = FunctionSpace(mesh, "N1curl", 2) * FunctionSpace(mesh, "DG", 1)
    system = recipe(W, 2, 2, 0.3, -0.3 * E)
    system.u.sub(0).interpolate(as_vector([0, sin(x)]))
    assert errornorm(-2 * cos(x) * sin(1), run(system, 2, 8).sub(1)) < 0.04  # of 3.7


def test_heated_at(recipe):
    mesh = UnitSquareMesh(4, 4)
    system = recipe(FunctionSpace(mesh, "CG", 2), (0.3, 0.6), 2)
    u, (x, _) = run(system, 1e-3, 10), SpatialCoordinate(mesh)
    assert assemble(u * dx) == pytest.approx(2e-3, rel=1e-7)
    assert assemble(x * u * dx) == pytest.approx(0.3 * 2e-3, rel=0.01)


def test_kuramoto_sivashinsky(recipe):
    """A long wave grows at the rate k² − k⁴, and drifts with the mean."""
    V, x = line(12, 4 * pi, "Hermite", 3)
    system = recipe(V)
    system.u.project(1 + 1e-4 * sin(x / 2))
    assert errornorm(1 + 1e-4 * exp(3 / 16) * sin((x - 1) / 2), run(system, 1, 10)) < 1e-7


def test_magnet(recipe):
    V = VectorFunctionSpace(UnitIntervalMesh(3), "CG", 1, dim=3)
    system = recipe(V, Constant([0, 0, 1]), 0.5)
    system.u.assign(Constant([1, 0, 0]))
    m = values(run(system, 1, 20)).reshape(-1, 3)
    assert abs(m - np.array([np.cos(1), np.sin(1), np.sinh(0.5)]) / np.cosh(0.5)).max() < 1e-7
    assert abs(np.linalg.norm(m, axis=1) - 1).max() < 1e-14


def test_euler(recipe):
    """A weak wave rides on a shear flow with ψ = cos y, whose vorticity is ψ too."""
    mesh = PeriodicSquareMesh(10, 10, 2 * pi)
    system, (x, y) = recipe(FunctionSpace(mesh, "CG", 2), closed=False), SpatialCoordinate(mesh)
    omega = cos(y) + cos(2 * x)
    first = system.u.sub(0).interpolate(omega).copy(deepcopy=True)
    rate = (run(system, 0.01, 1).sub(0) - first) / 0.01
    assert norm(rate + 1.5 * sin(y) * sin(2 * x)) < 0.2 * norm(rate)


def solitary_wave(x, time):
    wave = 0.4 / cosh(sqrt(0.3 / 1.4) * (x - 28 - sqrt(1.4) * time)) ** 2
    return 1 + wave, sqrt(1.4) * wave / (1 + wave)


def test_serre_green_naghdi(recipe):
    V, x = line(60, 60, "CG", 3)
    system, (h, u) = recipe(V, 1), solitary_wave(x, 0)
    system.u.sub(0).interpolate(h)
    system.u.sub(1).interpolate(u - (h**3 * u.dx(0)).dx(0) / (3 * h))
    assert errornorm(solitary_wave(x, 1)[1], run(system, 1, 5).sub(2)) < 1e-3


def test_serre_green_naghdi_in_u(recipe):
    V, x = line(60, 60, "CG", 3)
    system = recipe(V, 1)
    for field, value in zip(system.u.subfunctions, solitary_wave(x, 0), strict=True):
        field.interpolate(value)
    assert errornorm(solitary_wave(x, 1)[1], run(system, 1, 5).sub(1)) < 1e-3


def test_navier_stokes(recipe):
    """A shear wave decays, and is carried across by the mean flow."""
    mesh = PeriodicSquareMesh(8, 8, 2 * pi)
    W, (_, y) = (
        VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1),
        SpatialCoordinate(mesh),
    )
    system = recipe(W, 0.5)
    system.u.sub(0).interpolate(as_vector([sin(y), 1]))
    assert errornorm(as_vector([exp(-0.5) * sin(y - 1), 1]), run(system, 1, 5).sub(0)) < 0.02


def test_pendulum(recipe):
    system = recipe(13.7503716373295)
    system.u.sub(0).assign(Constant([1, 0]))
    assert values(run(system, 0.5, 20))[[0, 1, 4]] == pytest.approx(
        [0, -1, 3 * 13.7503716373295], abs=1e-4
    )


def test_ground_state(recipe):
    mesh = IntervalMesh(24, -6, 6)
    (x,) = SpatialCoordinate(mesh)
    system = recipe(FunctionSpace(mesh, "CG", 3), x**2, 0)
    system.u.sub(0).interpolate(exp(-(x**2)))
    assert float(run(system, 3, 40).sub(1)) == pytest.approx(1, abs=1e-6)


def test_wave_maker(recipe):
    """A solitary wave of speed 4/3 comes in through the boundary."""
    mesh = IntervalMesh(60, 60)
    wave = 1 / cosh((SpatialCoordinate(mesh)[0] + 2 - 4 * RECIPES["t"].assign(0) / 3) / 4) ** 2
    system = recipe(FunctionSpace(mesh, "CG", 3), wave)
    system.u.interpolate(wave)
    assert errornorm(wave, run(system, 6, 24)) < 1e-4


def test_lumped_wave(recipe):
    """A uniform q is an elliptic function, and a small one a standing wave."""
    mesh = SquareMesh(6, 6, pi)
    system = recipe(mesh)
    system.u.assign(Constant([1, 0]))
    q = run(system, 1, 40, Leapfrog(order=4)).dat.data_ro[:, 0]
    assert q == pytest.approx(ellipj(1, 0.5)[1], abs=1e-6)
    mode = as_vector([1e-4 * cos(SpatialCoordinate(mesh)[0]), 0])
    system.u.interpolate(mode)
    assert errornorm(-mode, run(system, pi, 100, Leapfrog(order=4))) < 0.01 * norm(mode)


def test_absorbing_layer(recipe):
    """A quarter of a Gaussian's wave. Its centre follows Dawson's function, with no echo."""
    mesh = SquareMesh(15, 15, 5)
    x, y = SpatialCoordinate(mesh)
    system = recipe(mesh, 3, *(2 * max_value(s - 3, 0) ** 2 for s in (x, y)))
    system.u.sub(0).interpolate(exp(-(x**2) - y**2))
    (centre,) = PointEvaluator(mesh, [(0, 0)]).evaluate(run(system, 10, 40).sub(0))
    assert centre == pytest.approx(1 - 20 * dawsn(10), abs=5e-4)  # The echo would be 0.3.


def test_bar_with_contact(recipe):
    """Until its wave returns, the bar is a dashpot against the spring."""
    system = recipe(FunctionSpace(UnitIntervalMesh(30), "CG", 2), 0.25, 2)
    system.u.sub(1).assign(1)
    end = assemble(run(system, 1, 100, Furihata()).sub(0) * ds(2))
    assert end == pytest.approx(0.25 + (1 - np.exp(-2 * 0.75)) / 2, abs=2e-4)


def test_plate(recipe):
    """The lowest mode has the frequency 2π²."""
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    mode = sin(pi * x) * sin(pi * y)
    system = recipe(FunctionSpace(mesh, "CG", 3))
    system.u.sub(1).interpolate(2 * pi**2 * mode)
    assert errornorm(sin(3) * mode, run(system, 3 / (2 * pi**2), 10).sub(0)) < 1e-3


def test_reduced_mhd(recipe):
    """The Lorentz force drives one mode of ω, and a shear flow one of A."""
    mesh = PeriodicSquareMesh(10, 10, 2 * pi)
    x, y = SpatialCoordinate(mesh)
    system = recipe(FunctionSpace(mesh, "CG", 2))
    system.u.sub(0).interpolate(cos(y))
    system.u.sub(1).interpolate(cos(y) + cos(2 * x))
    omega, A, _ = split(system.u)
    mode = sin(2 * x) * sin(y) / pi**2
    forms = omega * mode * dx, A * mode * dx, omega * A * dx, A**2 * dx
    before = np.array([assemble(form) for form in forms])
    run(system, 0.01, 1)
    change = np.array([assemble(form) for form in forms]) - before
    assert change[:2] / 0.01 == pytest.approx([6, -2], rel=0.03)
    assert abs(change[2:] / before[2:]).max() < 1e-13


def test_compressible_flow(recipe):
    """A weak wave follows the linearised equations, and its lost energy becomes heat at T = 1."""
    V, x = line(12, 2 * pi, "CG", 3)
    system = recipe(V, 1.4, 0.1, 0.2)
    system.u.sub(1).interpolate(1e-3 * sin(x))
    rho, m, s = split(run(system, 1, 10))
    # For the amplitudes of cos x in ρ, sin x in u and cos x in T.
    a, b, c = expm(np.array([[0, -1, 0], [0.4, -0.1, 0.4], [0, -0.4, -0.2]]))[:, 1]
    found = [assemble(f * dx) / (1e-3 * pi) for f in (rho * cos(x), m * sin(x), s * cos(x))]
    assert found == pytest.approx([a, b, c - 0.4 * a], abs=1e-5)
    lost = 1e-6 * pi * (1 - b**2 - 0.4 * a**2 - c**2) / 2
    assert assemble(s * dx) == pytest.approx(lost, rel=1e-3)


def test_upwind_shallow_water(recipe):
    """A simple wave, on which c = √h is constant along lines of slope u + c = 3c."""
    mesh = PeriodicIntervalMesh(40, 2 * pi)
    (x,) = SpatialCoordinate(mesh)
    system = recipe(mesh, 1)
    system.u.sub(0).interpolate((1 + sin(x) / 10) ** 2)
    system.u.sub(1).interpolate(2 + sin(x) / 5)
    points = np.linspace(0.1, 6, 20)
    c = np.ones_like(points)
    for _ in range(40):
        c = 1 + np.sin(points - 3 * c) / 10
    depth = PointEvaluator(mesh, points[:, None]).evaluate(run(system, 1, 20).sub(0))
    assert depth == pytest.approx(c**2, abs=2e-3)


def test_transport(recipe):
    """A decaying wave comes in on the left, and leaves on the right."""
    mesh = UnitIntervalMesh(8)
    V, (x,) = FunctionSpace(mesh, "CG", 4), SpatialCoordinate(mesh)
    wave = exp(-x / 2) * sin(x - 2 * RECIPES["t"].assign(0))
    system = recipe(V, Constant([2]), Constant(0), lambda u: -u, DirichletBC(V, wave, 1))
    system.u.interpolate(wave)
    assert errornorm(wave, run(system, 1, 20)) < 1e-5


def test_consolidation(recipe):
    """Terzaghi's settlement, of which one term is left."""
    mesh = UnitIntervalMesh(32)
    W = VectorFunctionSpace(mesh, "CG", 3) * FunctionSpace(mesh, "CG", 2)
    z = run(recipe(W, grad, 1, 1, as_vector([-1]), 1, 2), 2, 20, AVF(order=3))
    assert assemble(z[0] * ds(2)) == pytest.approx(-1 + 4 / pi**2 * exp(-(pi**2) / 4), abs=1e-5)


def test_rotating_shallow_water(recipe):
    """A uniform flow turns clockwise at the rate f."""
    mesh = PeriodicUnitSquareMesh(3, 3)
    spaces = [FunctionSpace(mesh, *x) for x in (("RT", 1), ("DG", 0), ("CG", 1))]
    system = recipe(MixedFunctionSpace(spaces), 1, 0.5)
    system.u.sub(0).interpolate(as_vector([1, 0])), system.u.sub(1).assign(2)
    assert errornorm(as_vector([cos(0.5), -sin(0.5)]), run(system, 1, 10).sub(0)) < 1e-7


def test_tied_mass(recipe):
    """With a free left end, cos x has the frequency 1 if the mass balances its tension."""
    mesh, spring = IntervalMesh(6, 2), 5
    swing = cos(2) - sin(2) / spring
    system = recipe(FunctionSpace(mesh, "CG", 4), -sin(2) / swing, spring, 2)
    system.u.sub(0).interpolate(cos(SpatialCoordinate(mesh)[0])), system.u.sub(2).assign(swing)
    assert float(run(system, 1, 20).sub(2)) == pytest.approx(swing * cos(1), abs=1e-7)


def test_free_surface(recipe):
    system = recipe(UnitSquareMesh(6, 6), 4, 3, 2)
    shape = cos(pi * SpatialCoordinate(system.u.function_space()[0].mesh())[0])
    system.u.sub(0).interpolate(shape)
    assert errornorm(cos(sqrt(2 * pi * tanh(pi))) * shape, run(system, 1, 20).sub(0)) < 1e-4


def test_shaken(recipe):
    """The wave travels in from the end that moves."""
    mesh, times = IntervalMesh(16, 2), np.linspace(0, 1, 50)
    system = recipe(FunctionSpace(mesh, "CG", 4), times, times**5, 1)
    assert (
        errornorm(max_value(1 - SpatialCoordinate(mesh)[0], 0) ** 5, run(system, 1, 40).sub(0))
        < 1e-5
    )
