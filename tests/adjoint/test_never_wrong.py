"""Gradients of q″ = −kq + f, through all that a run decides or keeps off the tape."""

from types import SimpleNamespace

import numpy as np
import pytest
from checkpoint_schedules import MultistageCheckpointSchedule
from controlled import *

from firedrake_pavf import AVF, PAVF

pytestmark = careless


@pytest.fixture(autouse=True)
def tape():
    with taping() as tape:
        yield tape


def oscillator(q=1.0, force=None, vector=False):
    mesh, t = UnitIntervalMesh(COMM_WORLD.size), Constant(0)
    D = FunctionSpace(mesh, "DG", 0)
    W = VectorFunctionSpace(mesh, "DG", 0, dim=2) if vector else D * D
    z, k, a, q0 = Function(W), real(mesh, 1.0), real(mesh, 0.8), Function(D).assign(q)
    z.sub(0).assign(q0)
    source = force(t, a) * TestFunction(W)[1] * dx if force else None
    system = HamiltonianSystem((z[1] ** 2 + k * z[0] ** 2) / 2 * dx, z, canonical(W), source=source)
    stepper = lambda scheme, dt: TimeStepper(system, scheme, t, dt)  # noqa: E731
    return SimpleNamespace(z=z, k=k, a=a, q0=q0, t=t, stepper=stepper, height=z[0] * dx)


def slope(J, control):
    pause_annotation()
    unit = Function(control.function_space()).assign(1)
    return unit._ad_dot(ReducedFunctional(J, Control(control)).derivative())


def at(reduced, control, value):
    pause_annotation()
    return float(reduced(Function(control.function_space()).assign(value)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("loop", ["callback", "before t moves", "after t moves"])
def test_a_constant_t_and_dt_in_the_functional(loop):
    m, terms = oscillator(), []
    stepper = m.stepper(AVF(order=4), 0.1)
    ahead = Constant(loop == "before t moves")

    def add(stepper):
        data = Function(m.q0.function_space()).interpolate(m.k * sin(m.t + ahead * stepper.dt))
        terms.append(assemble(stepper.dt * (m.z[0] - data) ** 2 * dx))

    if loop == "callback":
        stepper.run(2, callback=add)
    for n in range(1, 21) if loop != "callback" else ():
        stepper.advance()
        add(stepper) if float(ahead) else None
        m.t.assign(0.1 * n)
        None if float(ahead) else add(stepper)
    J = sum(terms)
    m.t.assign(7.0)
    stepper.dt.assign(3.0)
    times = 0.1 * np.arange(1, 21)

    def exact(k):
        return 0.1 * ((np.cos(k**0.5 * times) - k * np.sin(times)) ** 2).sum()

    assert slope(J, m.k) == pytest.approx((exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6, rel=1e-5)
    assert at(ReducedFunctional(J, Control(m.k)), m.k, 2) == pytest.approx(exact(2), rel=1e-5)
    assert float(m.t) == 7


@pytest.mark.parametrize("levels", [2, 3])
def test_u_as_a_control_in_the_middle_of_a_multistep_run(levels):
    m = oscillator()
    stepper = m.stepper(PAVF(levels=levels), 0.02)
    stepper.run(0.5)
    control, middle = Control(m.z), m.z.copy(deepcopy=True)
    stepper.run(1.52)
    reduced = ReducedFunctional(J := assemble(m.height), control)
    pause_annotation()
    gradient = [sum(x.dat.data_ro) for x in reduced.derivative().subfunctions]
    assert gradient == pytest.approx([np.cos(1.02), np.sin(1.02)], abs=1e-3)
    replayed = reduced(middle)
    assert replayed == pytest.approx(J, rel=1e-12)
    for field in middle.subfunctions:
        field += 1e-4
    assert reduced(middle) - replayed == pytest.approx(1e-4 * sum(gradient), rel=1e-9)


@pytest.mark.parametrize(
    "use",
    [
        lambda q: q[-1],
        lambda q: np.trapezoid(q**2),
        lambda q: max(q[1:]),
        lambda q: q.dot(q),
        lambda q: sum(q.tolist()),
    ],
)
def test_a_column_of_the_history_is_refused_but_may_be_shown(use):
    m = oscillator()
    history = m.stepper(AVF(), 0.1).run(1, functionals={"q": m.height})
    assert f"{history['q'][0]:.2f} {history['q'][:1]}" == "1.00 [1.]"
    history.plot()
    J = assemble(m.height)
    spoilt = J + use(history["q"])
    assert slope(J, m.k) == pytest.approx(-np.sin(1) / 2, rel=1e-2)
    with pytest.raises(NotImplementedError, match="column of a history"):
        slope(spoilt, m.k)


@pytest.mark.parametrize("scheme", [AVF(), PAVF()], ids=["AVF", "PAVF"])
def test_through_a_checkpoint(tmp_path, scheme):
    m = oscillator()
    first = m.stepper(scheme, 0.02)
    first.run(1, checkpoint=tmp_path / "u.h5")
    first.run(1.3)
    second = m.stepper(scheme, 0.02)
    second.load(tmp_path / "u.h5")
    second.run(2)
    J = assemble(m.height)
    assert slope(J, m.k) == pytest.approx(-np.sin(2), abs=1e-3)
    assert at(ReducedFunctional(J, Control(m.k)), m.k, 4) == pytest.approx(np.cos(4), abs=1e-2)


@pytest.mark.parametrize("q", [0.0, 1.0])
def test_a_component_that_is_written_is_refused(q):
    m = oscillator(q, vector=True)
    m.stepper(AVF(), 0.05).run(1)
    J = assemble(m.height)
    assert slope(J, m.k) == pytest.approx(-q * np.sin(1) / 2, abs=1e-3)
    with pytest.raises(NotImplementedError, match=r"through sub\(i\).*as_vector"):
        slope(J, m.q0)
    with pytest.raises(NotImplementedError, match=r"through sub\(i\)"):
        at(ReducedFunctional(J, Control(m.q0)), m.q0, 2)


def test_a_component_that_is_read_is_refused():
    m = oscillator(vector=True)
    m.stepper(AVF(), 0.05).run(1)
    with pytest.raises(NotImplementedError, match=r"Write u\[i\]"):
        slope(assemble(m.z.sub(0) * dx), m.k)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.grid
def test_a_replay_far_from_the_recorded_control_meets_the_tolerance(order):
    m = oscillator()
    m.stepper(AVF(order=order), 0.01).run(3, tolerance=1e-3)
    reduced = ReducedFunctional(J := assemble(m.height), Control(m.k))
    assert at(reduced, m.k, 36) == pytest.approx(np.cos(18), abs=0.05)
    assert reduced.derivative().dat.data_ro[0] == pytest.approx(-np.sin(18) / 4, abs=0.03)
    assert at(reduced, m.k, 1) == pytest.approx(float(J), rel=1e-12)


@pytest.mark.parametrize("control", ["q0", "a"])
def test_steps_chosen_at_rest_are_cut_for_the_derivative(control):
    m = oscillator(0.0, force=lambda t, a: (a - 0.8) * sin(2 * t))
    m.stepper(AVF(order=4), 0.01).run(10, tolerance=1e-6)
    J, x = assemble(m.height), getattr(m, control)
    exact = np.cos(10) if control == "q0" else (2 * np.sin(10) - np.sin(20)) / 3
    assert slope(J, x) == pytest.approx(exact, abs=1e-4)
    reduced = ReducedFunctional(J, Control(x))
    assert at(reduced, x, 0.8 * (control == "a") + 1) == pytest.approx(exact, abs=1e-4)
    at(reduced, x, 0.8 * (control == "a"))
    assert reduced.tlm(Function(x.function_space()).assign(1)) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_jump_whose_time_is_a_control_is_refused(tolerance):
    m = oscillator(0.0, force=lambda t, a: conditional(t < a, 1, 0))
    m.stepper(AVF(order=4), 0.07).run(2, tolerance)
    J = assemble(m.height)
    assert slope(J, m.q0) == pytest.approx(np.cos(2), abs=1e-3)
    with pytest.raises(NotImplementedError, match="load jumps.*ramp"):
        slope(J, m.a)


def test_a_kink_whose_time_is_a_control_is_differentiated():
    m = oscillator(0.0, force=lambda t, a: conditional(t > a, 1, 0) * (t - a))
    m.stepper(AVF(order=4), 0.07).run(2, 1e-6)
    assert slope(assemble(m.height), m.a) == pytest.approx(np.cos(1.2) - 1, abs=1e-4)


def test_the_time_of_an_event_is_refused():
    m = oscillator()
    m.stepper(AVF(), 0.05).run(5, until=m.height)
    with pytest.raises(NotImplementedError, match="ended by until="):
        slope(assemble(m.t * m.k * dx), m.k)


def test_an_event_that_only_a_replay_meets_is_refused():
    m = oscillator()
    m.stepper(AVF(), 0.05).run(1, until=m.height)
    reduced = ReducedFunctional(assemble(m.height), Control(m.k))
    assert at(reduced, m.k, 2) == pytest.approx(np.cos(2**0.5), abs=1e-3)
    with pytest.raises(NotImplementedError, match="until= would end the run by t = 0.8"):
        at(reduced, m.k, 4)


def test_a_term_before_advance_under_a_schedule(tape):
    tape.enable_checkpointing(MultistageCheckpointSchedule(12, 3, 0))
    m, J = oscillator(), 0
    stepper = m.stepper(AVF(), 0.25)
    for _ in tape.timestepper(iter(range(12))):
        J += assemble(m.z[0] ** 2 * dx)
        stepper.advance()
    reduced = ReducedFunctional(J, Control(m.k))
    exact = (at(reduced, m.k, 1 + 1e-5) - at(reduced, m.k, 1 - 1e-5)) / 2e-5
    at(reduced, m.k, 1)
    assert reduced.derivative().dat.data_ro[0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("how", ["sub", "index"])
@pytest.mark.parametrize("first_scheme", [AVF(), PAVF()], ids=["AVF", "PAVF"])
def test_a_second_stepper_that_reads_the_first(how, first_scheme):
    """It integrates q, whose integral is sin(√k t)/√k."""
    m = oscillator()
    y = Function(D := m.q0.function_space())
    q = m.z.sub(0) if how == "sub" else m.z[0]
    leak = Constant(0) * TrialFunction(D) * TestFunction(D) * dx
    system = HamiltonianSystem(y**2 / 2 * dx, y, dissipation=leak, source=q * TestFunction(D) * dx)
    steppers = [m.stepper(first_scheme, 0.02), TimeStepper(system, AVF(), m.t, 0.02)]
    for n in range(1, 51):
        for stepper in steppers:
            stepper.advance()
        m.t.assign(0.02 * n)
    times = 0.02 * np.arange(1, 51)
    exact = -0.01 * (times * np.sin(times)).sum()
    assert slope(assemble(y * dx), m.k) == pytest.approx(exact, rel=1e-3)


def test_a_second_stepper_is_driven_by_a_field_of_the_first():
    """c′ = q², where q = k cos t."""
    m = oscillator()
    q, D = m.z.sub(0), m.q0.function_space()
    q.interpolate(m.k)
    c, mu, w = Function(D), TrialFunction(D), TestFunction(D)
    loss = Constant(0) * mu * w * dx
    follower = HamiltonianSystem(c**2 / 2 * dx, c, dissipation=loss, source=q**2 * w * dx)
    steppers = m.stepper(AVF(order=4), 0.25), TimeStepper(follower, AVF(), Constant(0), 0.25)
    for _ in range(4):
        for stepper in steppers:
            stepper.advance()

    def exact(k):
        return sum(0.25 * (k * np.cos(k**0.5 * n / 4)) ** 2 for n in range(1, 5))

    expected = (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6
    assert slope(assemble(c * dx), m.k) == pytest.approx(expected, rel=1e-4)
