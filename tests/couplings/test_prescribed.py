"""Values that Python functions of time give, against the same values written in t."""

import numpy as np
import pytest
from controlled import Recorded, careless, flow, summed_along, taping
from coupled_equations import made, measured
from equations import Case, canonical, distance, orders, sweep, take_steps
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat
from scipy.interpolate import interp1d, make_interp_spline

from firedrake_pavf import *

pytestmark = careless
SCHEMES = [AVF(), PAVF(), PAVF(levels=3), Kahan(), Leapfrog(), Leapfrog(order=4), Furihata(order=4)]


@pytest.mark.parametrize("scheme", [*SCHEMES, *(AVF(order=n) for n in (1, 3, 6))], ids=repr)
@pytest.mark.parametrize("fast_path", [True, False])
@sweep(but=["True-Furihata", "True-Leapfrog(order=2", "True-AVF(order=1"])
def test_the_result_is_that_of_the_formulas(scheme, fast_path):
    models = made(measured), made(measured, written=True)
    ours, theirs = (m.stepper(scheme, fast_path=fast_path).run(0.65) for m in models)
    assert distance(*(m.u for m in models)) < 1e-11
    assert ours["supplied"] == pytest.approx(theirs["supplied"], abs=1e-11)
    end, _, pair, number = models[0].items
    expected = [np.sin(0.65) ** 3 / 4, 0.65**2, np.cos(0.65) + 1]
    assert [float(end), pair.values()[1], float(number)] == pytest.approx(expected, rel=1e-14)


def oscillator(function, item=None):
    V = FunctionSpace(UnitIntervalMesh(8), "DG", 0)
    z, force = Function(V * V), item(V) if item else Constant(0)
    source, H = force * TestFunction(V * V)[1] * dx, dot(z, z) / 2 * dx
    system = HamiltonianSystem(H, z, canonical(V * V), source=source, prescribed={force: function})
    return Case(system, t=Constant(0))


@pytest.mark.parametrize("item", [None, Function])
def test_order_four_under_a_tabulated_load(item):
    times = np.linspace(0, 3, 200)
    spline, errors = make_interp_spline(times, np.sin(2 * times), k=7), []
    for steps in (10, 20):
        case = oscillator(spline, item)
        take_steps(case.stepper(AVF(order=4), 3 / steps), steps)
        errors.append(abs(case.u.dat.data_ro[0] - (2 * np.sin(3) - np.sin(6)) / 3).max())
    assert orders(errors) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("item", [None, Function])
def test_a_tolerance_finds_a_late_pulse_and_reads_nothing_outside_the_run(item):
    """A triangle of area 1 and half width w leaves the amplitude sinc²(w/2)."""
    case = oscillator(interp1d([0, 7, 7.05, 7.1, 10], [0, 0, 20, 0, 0]), item)
    stepper = case.stepper(AVF(order=4), 10.0)
    stepper.run(10, tolerance=1e-6)
    assert sqrt(2 * stepper.energy()) == pytest.approx((np.sin(0.025) / 0.025) ** 2, rel=1e-5)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=3), AVF(order=4), Leapfrog()], ids=repr)
@pytest.mark.grid(most=2)
def test_fixed_steps_read_nothing_outside_the_run(scheme):
    case = oscillator(interp1d([0, 0.7], [1, 1]))
    case.stepper(scheme, 0.07).run(0.7)
    assert case.u.dat.data_ro[0] == pytest.approx(1 - np.cos(0.7), abs=1e-3)


@sweep
def test_the_pressure_of_a_measured_inflow():
    written, m = made(flow), made(flow)
    rate, y, system = Constant(0), SpatialCoordinate(m.mesh)[1], m.system
    inflow = DirichletBC(m.u.function_space().sub(0), as_vector([rate * y * (1 - y), 0]), 1)
    m.system = HamiltonianSystem(
        *(system.H, m.u, system.operator),
        dissipation=system.dissipation,
        bcs=[system.bcs[0], inflow],
        multipliers=[1],
        prescribed={rate: lambda t: 2 * np.sin(2 * t)},
    )
    for each in (written, m):
        each.stepper(AVF(order=4)).run(0.2)
    assert max(distance(m.u.sub(i), written.u.sub(i)) for i in range(2)) < 1e-10


@pytest.mark.parallel([1, 2])
def test_a_failure_of_the_function_loses_nothing():
    gap = [np.nan]
    case = oscillator(lambda t: 1 if t < 0.25 or COMM_WORLD.rank else gap[0], Function)
    stepper = case.stepper(AVF(order=4), 0.1)
    with pytest.raises(ValueError, match="NaN or infinity .* at t = 0.27"):
        stepper.run(1)
    assert float(stepper.t) == pytest.approx(0.2)
    gap[0] = 1
    stepper.run(1)
    assert case.u.dat.data_ro[0] == pytest.approx(1 - np.cos(1), abs=1e-6)


def test_refusals():
    for value, message in ("1", "gives '1'"), (None, "gives None"), ([1, 2, 3], r"shape \(3,\)"):
        with pytest.raises(ValueError, match=message):
            oscillator(lambda t, value=value: value).stepper(AVF(), 0.1)
    with pytest.raises(TypeError, match="must map Constants or Functions"):
        oscillator(1.0)
    system = oscillator(np.sin).system
    with pytest.raises(ValueError, match="t and dt cannot be prescribed"):
        TimeStepper(system, AVF(), *system.prescribed, 0.1)
    with pytest.raises(ValueError, match="u and its fields cannot"):
        HamiltonianSystem(system.H, system.u, system.operator, prescribed={system.u.sub(0): abs})


@pytest.mark.parametrize(
    "way", ["float", "expression", "item", "hidden", "bare", "array", "number", "integral"]
)
def test_a_derivative_through_a_function_is_refused(way):
    with taping():
        V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
        u, load, number = Function(V).assign(1), Function(V), AdjFloat(2)
        a = Function(FunctionSpace(V.mesh(), "R", 0), val=2.0)
        shape = Function(V).assign(3)
        held = {"a": a, "shape": shape}
        control, function = {
            "float": (number, lambda t: number * t),
            "expression": (a, lambda t: a * Constant(t)),
            "item": (load, lambda t: t),
            "hidden": (a, lambda t: float(a) * t),
            "bare": (a, lambda t: float(held["a"]) * t),
            "array": (shape, lambda t: held["shape"].dat.data_ro * t),
            "number": (number, lambda t: float(number) * t),
            "integral": (shape, lambda t: float(assemble(shape * dx)) * t),
        }[way]
        control, v = Control(control), TestFunction(V)
        r = (a if way == "hidden" else 1) * TrialFunction(V) * v * dx
        more = {"dissipation": r, "source": load * v * dx, "prescribed": {load: function}}
        Case(HamiltonianSystem(u**2 * dx, u, **more)).stepper(AVF(), 0.1).run(0.2)
        reduced = ReducedFunctional(assemble(u**2 * dx), control)
    with pytest.raises(NotImplementedError, match="through prescribed="):
        reduced.derivative()
    with pytest.raises(NotImplementedError, match="through prescribed="):
        reduced(control.tape_value()._ad_mul(1.5))


def test_a_function_may_read_other_data_and_ask_for_the_space_of_a_control():
    with taping():
        V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
        u, load, shape = Function(V).assign(1), Function(V), Function(V).assign(3)
        control = Control(u)
        loads = {load: lambda t: Function(u.function_space()).assign(t * shape)}
        v = TestFunction(V)
        more = {"dissipation": TrialFunction(V) * v * dx, "source": load * v * dx}
        system = HamiltonianSystem(u**2 * dx, u, prescribed=loads, **more)
        Case(system).stepper(AVF(), 0.5).run(1)
        reduced = ReducedFunctional(assemble(u**2 * dx), control)
    # The midpoint rule for u′ = 3t − 2u gives u(1) = u(0) / 9 + 5 / 6.
    assert reduced.derivative().dat.data_ro.sum() == pytest.approx(2 * 17 / 18 / 9, rel=1e-12)
    assert reduced(Function(V).assign(2)) == pytest.approx((19 / 18) ** 2, rel=1e-12)


@sweep
def test_a_functional_may_read_what_is_prescribed():
    def build(m):
        measured(m)
        end, load, *_ = m.items
        m.misfit = lambda: assemble((m.u[0] - load - end) ** 2 * dx)
        return m

    Recorded(build, summed_along(AVF(order=4))).check()
