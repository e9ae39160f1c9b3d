"""With a tolerance, a spot that crosses the mesh late leaves all its heat, whatever its path."""

import pytest
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper

RADIUS = 0.06


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("start", "velocity", "length"),
    [((0, 0.37), (5, 0), 1), ((0.81, 1), (0, -2), 1), ((0, 0.6), (3, 3), 0.4 * 2**0.5)],
)
@pytest.mark.grid(most=2)
def test_a_spot(start, velocity, length):
    mesh, t = UnitSquareMesh(16, 16), Constant(0)
    V = FunctionSpace(mesh, "CG", 1)
    u, mu, v = Function(V).assign(300), TrialFunction(V), TestFunction(V)
    offset = SpatialCoordinate(mesh) - Constant(start) - Constant(velocity) * (t - 41.3)
    spot = 1e3 * max_value(0, 1 - dot(offset, offset) / RADIUS**2)
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        u,
        dissipation=1e-3 * inner(grad(mu), grad(v)) * dx,
        source=spot * v * dx(degree=6),
    )
    history = TimeStepper(system, AVF(), t, 0.01).run(100, tolerance=1e-3)
    speed = sum(x**2 for x in velocity) ** 0.5
    heat = 1e3 * pi * RADIUS**2 / 2 * length / speed
    assert assemble(u * dx) - 300 == pytest.approx(heat, rel=0.02)
    assert len(history) < 1500
