import numpy as np
import pytest
import ufl
from equations import Case, mass_form
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem
from firedrake_pavf.symbolic.interval_extension import IntervalExtension
from firedrake_pavf.symbolic.signals import signals

FORMULAS = {
    "wavelet": lambda t: (1 - 2 * t**2) * exp(-(t**2)),
    "waves": lambda t: sin(7 * t) * cos(3 * t + 1),
    "square": lambda t: exp(-(t - 1) * (t - 1)),
    "quotients": lambda t: t / (1 + t**2) + 1 / cosh(3 * t) + (t - 0.1) ** -3,
    "monotone": lambda t: tanh(t) + erf(t) + atan(t) + sinh(t) + 2**t + t**3,
    "roots": lambda t: sqrt(abs(t)) + ln(4 + t) + (4 + t) ** 0.3,
    "kinks": lambda t: max_value(t, 0.2) * min_value(t, 1) + sign(t - 0.3),
    "window": lambda t: conditional(Or(And(t > 0, Not(t >= 1)), t < -1), sin(t), 2 * t),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_bounds_hold_all_values_and_meet_at_a_point(name):
    t = ufl.Constant(UnitIntervalMesh(1))
    formula, rng = FORMULAS[name](t), np.random.default_rng(0)
    enclosure = IntervalExtension([formula])
    numbers = {x: (np.float64(float(x)),) * 2 for x in enclosure.leaves if x is not t}
    times = np.sort(rng.uniform(-2, 2, 20) + rng.uniform(0, 1, 20) * rng.uniform(0, 1, (10, 20)), 0)
    exact = np.vectorize(lambda x: float(ufl.replace(formula, {t: float(x)})))(times)
    ((low, high),) = enclosure({**numbers, t: (times[0], times[-1])})
    assert (low - 1e-12 <= exact).all() and (exact <= high + 1e-12).all()
    ((low, high),) = enclosure({**numbers, t: (times, times)})
    assert low == pytest.approx(exact) and high == pytest.approx(exact)


def test_factors_without_time_and_polynomials_are_left_out():
    V, t, size = FunctionSpace(UnitIntervalMesh(1), "CG", 1), Constant(0), Constant(2)
    (x,), v = SpatialCoordinate(V.mesh()), TestFunction(V)
    integrand = (size * sin(t) * exp(-(x**2)) + t**3 * Function(V)) * v
    assert signals([integrand], t, [size]) == [size * sin(t)]


def test_a_load_may_be_written_in_any_way():
    """Each term adds a short pulse of heat, whose integral is known."""
    mesh = UnitSquareMesh(2, 2)
    V, t = FunctionSpace(mesh, "DG", 0), Function(FunctionSpace(mesh, "R", 0))
    u, v, x, n = Function(V), TestFunction(V), SpatialCoordinate(mesh), FacetNormal(mesh)
    delays, time = Function(V).interpolate(20 + x[0]), variable(t)

    def pulse(s):
        return exp(-((10 * s) ** 2)) * 10 / sqrt(pi)

    source = (
        pulse(t - delays) * v * dx
        + dot(as_vector([pulse(t - Constant([40, 0])[0]), 0]), n) * x[0] * v * ds
        + diff(erf(10 * (time - 60)), time) / 2 * v * dx
        + conditional(And(x[0] < 0.5, abs(t - 80) < 0.01), 100 * v, 0) * dx
        + avg(pulse(t - 90) * v) / Constant(assemble(1 * dS(domain=mesh))) * dS
    )
    system = HamiltonianSystem(
        u**2 / 2 * dx, u, dissipation=Constant(0) * mass_form(V), source=source
    )
    Case(system, t=t).stepper(AVF(order=4), 100.0).run(100, 1e-4)
    assert assemble(u * dx) == pytest.approx(5, rel=1e-3)
