"""The manual's recipes, against known solutions. A test has the name of its recipe."""

import re

import numpy as np
import pytest
from equations import ROOT, Case, values
from firedrake import *

from firedrake_pavf import AVF

PAGE = (ROOT / "docs" / "recipes.md").read_text("utf-8")
RECIPES = {}
exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), RECIPES)


@pytest.fixture
def recipe(request):
    return RECIPES[request.node.originalname.removeprefix("test_")]


def run(system, end, steps):
    history = Case(system, t=RECIPES["t"].assign(0)).stepper(AVF(order=4), end / steps).run(end)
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
    system, (x, y) = recipe(FunctionSpace(mesh, "CG", 2), walls=False), SpatialCoordinate(mesh)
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
