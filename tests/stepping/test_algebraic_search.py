"""Finding algebraic fields from a poor guess."""

from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *
from scipy.optimize import brentq

from firedrake_pavf import *


class Plasma:
    """Ions that diffuse among Boltzmann electrons: n₀ exp(φ/T) − εφₓₓ = n."""

    def __init__(self, n0=1.0, T=1.0, eps=1.0, length=1.0, wall=None):
        mesh = IntervalMesh(16, length)
        V = FunctionSpace(mesh, "CG", 1)
        self.z = Function(V * V)
        self.x = SpatialCoordinate(mesh)[0] / Constant(length)
        (n, phi), (mu, _), (v, _) = split(self.z), TrialFunctions(V * V), TestFunctions(V * V)
        self.n0, T, eps = map(Constant, (n0, T, eps))
        dq = dx(degree=3)
        H = (n * phi - self.n0 * T * exp(phi / T) - eps * phi.dx(0) ** 2 / 2) * dq
        bcs = None if wall is None else DirichletBC(self.z.function_space().sub(1), wall, 1)
        self.z.sub(0).assign(n0)
        r = n * mu.dx(0) * v.dx(0) * dq
        self.system = HamiltonianSystem(H, self.z, dissipation=r, algebraic=[1], bcs=bcs)

    def stepper(self, **options):
        return TimeStepper(self.system, AVF(), Constant(0), 0.01, **options)

    def set(self, density, guess):
        self.z.sub(0).interpolate(Constant(density) * (1 + 1e-4 * cos(pi * self.x)))
        self.z.sub(1).interpolate(Constant(guess) * (1 + self.x))

    def assert_potential(self, density, ratio, T, eps, length=1.0):
        """That of the linearised equation."""
        screening = 1 + eps * T * (pi / length) ** 2 / density
        wave = Constant(1e-4 / screening) * cos(pi * self.x)
        expected = Function(self.z.sub(1)).interpolate(Constant(T) * (Constant(ln(ratio)) + wave))
        assert abs(values(self.z.sub(1)) - values(expected)).max() < 2e-6 * T


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("n0", "T", "eps", "length"), [(1, 1, 1, 1), (1.6e-3, 0.0259, 1e-10, 1e-6)], ids=["1", "SI"]
)
@pytest.mark.grid(most=2)
def test_an_exponential_from_any_guess(n0, T, eps, length):
    plasma = Plasma(n0, T, eps, length)
    stepper = plasma.stepper()
    for ratio, guess in (50, 0), (1e12, 0), (1e-3, 0), (50, 150), (50, 1e4), (50, -200), (2, 1e30):
        plasma.set(ratio * n0, guess * T)
        stepper.energy()
        plasma.assert_potential(ratio * n0, ratio, T, eps, length)


def test_after_a_change_of_a_coefficient_and_with_an_iterative_solver():
    plasma = Plasma()
    plasma.set(50, 0)
    stepper = plasma.stepper(solver_parameters={"algebraic": {"pc_type": "ilu"}})
    for n0 in 1, 1e-20, 1e20:
        plasma.n0.assign(n0)
        stepper.energy()
        plasma.assert_potential(50, 50 / n0, 1, 1)


def test_a_stepper_that_was_made_before_u_was_set():
    plasma = Plasma()
    plasma.z.zero()
    stepper = plasma.stepper()
    plasma.z.sub(0).interpolate(50 * (1 + 1e-4 * cos(pi * plasma.x)))
    stepper.energy()
    plasma.assert_potential(50, 50, 1, 1)


def test_after_a_change_of_the_voltage_at_a_wall():
    voltage = Constant(0)
    plasma = Plasma(eps=0.05, wall=voltage)
    stepper = plasma.stepper()
    for value in -300, 8, -8:
        voltage.assign(value)
        stepper.energy()
        residual = assemble(derivative(plasma.system.H, plasma.z), bcs=plasma.system.bcs)
        assert plasma.z.sub(1).dat.data_ro[0] == value
        assert abs(residual.sub(1).dat.data_ro).max() < 1e-12 * abs(value)


def test_without_a_solution_the_error_names_a_remedy_and_nothing_is_lost():
    plasma = Plasma()
    stepper = plasma.stepper()
    plasma.set(-1, 0)
    before = values(plasma.z)
    with pytest.raises(ConvergenceError, match="has a stationary point.*assign them a guess"):
        stepper.advance()
    assert (values(plasma.z) == before).all()
    plasma.set(50, 0)
    stepper.energy()
    plasma.assert_potential(50, 50, 1, 1)


@cache
def spaces():
    mesh = UnitIntervalMesh(1)
    return FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "DG", 0)


@pytest.mark.parametrize(
    ("density", "slope", "load"),
    [
        (lambda y: y**4 / 4, lambda y: y**3, 1e9),  # It has no curvature at zero.
        (lambda y: y * ln(y), lambda y: np.log(y) + 1, -9),  # It is not defined there.
        (lambda y: sqrt(1 + y**2), lambda y: y / np.hypot(1, y), 0.5),  # Full steps diverge.
        (lambda y: y**2 / 2, lambda y: y, 0.1),  # The guess swallows the digits.
    ],
    ids=["quartic", "entropy", "saturating", "linear"],
)
def test_other_nonlinearities(density, slope, load):
    W = spaces()
    z = Function(W).assign(1)
    (q, y), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem((q * y - density(y)) * dx, z, dissipation=mu * v * dx, algebraic=[1])
    stepper = TimeStepper(system, AVF(), Constant(0), 0.01)
    expected = brentq(lambda y: slope(y) - load, 1e-9, 1e9, xtol=1e-20, maxiter=500)
    for guess in 0, 30, -1e12, 3, 7, -13, 100:
        z.sub(0).assign(load)
        z.sub(1).assign(guess)
        stepper.energy()
        assert values(z)[1] == pytest.approx(expected, rel=1e-12, abs=0)
