"""What a user does with a stepper while pyadjoint records, and afterwards."""

import warnings
from functools import partial

import pytest
from controlled import *

from firedrake_pavf import *

pytestmark = careless
lumped_string = partial(string, lumped=True)
both_families = pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])


@pytest.mark.parallel([1, 2])
@both_families
@pytest.mark.grid(most=2)
def test_receivers_in_a_callback_with_stops_and_a_short_last_step(scheme):
    def run(m):
        points = FunctionSpace(VertexOnlyMesh(m.mesh, [[0.7], [2.1]]), "DG", 0)
        terms = []

        def listen(_):
            terms.append(assemble((assemble(interpolate(m.u[0], points)) - 1) ** 2 * dx))

        m.stepper(scheme).run(0.33, stops=[0.12], callback=listen, callback_every=2)
        return sum(terms)

    Recorded(lumped_string, run).check()


@both_families
@pytest.mark.grid(most=1)
def test_a_control_that_is_assigned_between_steps(scheme):
    def run(m):
        stepper, load, (x,) = m.stepper(scheme), m.named["source"], SpatialCoordinate(m.mesh)
        for j in range(3):
            load.assign(m.control(f"load {j}", load.function_space(), float(j), cos(j + x)))
            stepper.run(0.15 * (j + 1))
        return m.misfit()

    Recorded(lumped_string, run, [f"load {j}" for j in range(3)]).check()


@both_families
@pytest.mark.grid(most=1)
def test_changes_of_u_and_dt_between_steps(scheme):
    def run(m):
        stepper = m.stepper(scheme)
        stepper.run(0.15)
        m.u.assign(0.9 * m.u + 0.1 * m.named["initial"])
        stepper.run(0.3)
        stepper.dt.assign(0.03)
        stepper.run(0.39)
        return m.misfit()

    Recorded(partial(lumped_string, moving=False), run).check()


@both_families
@pytest.mark.grid(most=1)
def test_energy_is_recorded(scheme):
    def run(m):
        stepper = m.stepper(scheme)
        first = stepper.energy()
        stepper.run(0.2)
        return stepper.energy() * first

    Recorded(lumped_string, run).check()


@both_families
@pytest.mark.parametrize("earlier_steps", [0, 3])
@pytest.mark.grid(most=2)
def test_a_start_that_nothing_has_put_on_the_tape(scheme, earlier_steps):
    def build(m):
        with stop_annotating():
            shift, m.shift = m.shift, 0.0
            m.dt = real(lumped_string(m).mesh, m.dt)
            m.kept = m.stepper(scheme)
            m.kept.run(0.05 * earlier_steps)
            for control, direction in zip(m.controls, m.directions, strict=True):
                control.assign(control + (shift + 0.1) * direction)
        return m

    def run(m):
        m.kept.run(0.33)
        return m.misfit()

    Recorded(build, run, ["H", "source"]).check()


def test_levels_that_are_set_by_hand():
    def run(m):
        stepper, second = m.stepper(PAVF()), Function(m.u.function_space()).assign(1.01 * m.u)
        stepper.set_levels([m.u.copy(deepcopy=True), second])
        stepper.run(0.2)
        return m.misfit()

    Recorded(lumped_string, run).check()


@pytest.mark.parallel([1, 2])
@both_families
@pytest.mark.grid(most=2)
def test_replays_leave_the_stepper_as_it_was(scheme, tmp_path):
    def run(m):
        m.kept = m.stepper(scheme)
        m.kept.run(0.2)
        return m.misfit()

    recorded, untouched = Recorded(lumped_string, run), lumped_string(Model())
    run(untouched)
    m, invariant = recorded.model, recorded.model.kept.invariant()
    values = [recorded.replayed(shift) for shift in (0.3, -0.2, 0.3)]
    assert values[2] == pytest.approx(values[0], rel=1e-13) != values[1]
    recorded.slope(), recorded.curvature()
    assert m.kept.invariant() == invariant
    for model in (m, untouched):
        model.kept.run(0.4)
    assert float(m.misfit()) == pytest.approx(untouched.misfit(), rel=1e-12)
    assert m.kept.solver_stats().steps == 8
    m.kept.save(COMM_WORLD.bcast(tmp_path / "state.h5"))
    assert recorded.replayed(-0.2) == pytest.approx(values[1], rel=1e-13)


@pytest.mark.parametrize("order, matched", [(2, False), (6, False), (6, True)])
@pytest.mark.grid(most=2)
def test_chosen_steps_are_replayed_as_recorded(order, matched):
    build, scheme, lengths = partial(lumped_string, moving=False), AVF(order=order), []

    def chosen(m):
        history = m.stepper(scheme, restore_invariant=matched).run(1, 10.0**-order)
        lengths.extend(history["dt"][1:])
        return m.misfit()

    def given(m):
        stepper = m.stepper(scheme)
        for length in lengths:
            stepper.dt.assign(length)
            stepper.run(float(m.t) + length)
        return m.misfit()

    recorded, accuracy = Recorded(build, chosen), 1e-6 if matched else 1e-11
    assert len(set(lengths)) > 2
    same_steps = Recorded(build, given)
    assert recorded.slope() == pytest.approx(same_steps.central_difference(), rel=accuracy + 1e-7)
    assert recorded.replayed(0.2) == pytest.approx(same_steps.untaped(0.2), rel=accuracy)


@both_families
@pytest.mark.grid(most=1)
def test_a_constant_serves_as_t(scheme):
    def build(m):
        m.on = partial(m.on, t=Constant(0))
        return lumped_string(m)

    def run(m):
        stepper = m.stepper(scheme)
        for _ in range(3):
            stepper.advance()
            m.t.assign(float(m.t) + m.dt)
        stepper.run(0.3)
        return assemble(m.u[0] ** 2 * dx)

    Recorded(build, run).check()


def test_a_run_goes_on_from_a_checkpoint(tmp_path):
    first = lumped_string(Model())
    first.stepper(PAVF()).run(0.2, checkpoint=tmp_path / "state.h5")

    def run(m):
        stepper = m.stepper(PAVF())
        with warnings.catch_warnings(action="ignore", category=PAVFWarning):
            stepper.load(tmp_path / "state.h5")  # With another control, the forms differ.
        stepper.run(0.4, checkpoint=tmp_path / "later.h5", output=tmp_path / "u.pvd")
        return m.misfit()

    Recorded(lumped_string, run, ["H", "source"]).check()


def test_one_stepper_serves_several_shots_and_several_tapes():
    m = lumped_string(Model(chosen=["H"]), moving=False)
    stepper, start, (control,) = m.stepper(PAVF()), m.u.copy(deepcopy=True), m.controls

    def shots():
        J = 0
        for share in (1, -0.5):
            m.u.assign(share * start)
            m.t.assign(0.0)
            stepper.run(0.2)
            J += m.misfit()
        return J

    for _ in range(2):
        with taping():
            reduced = ReducedFunctional(shots(), Control(control))
        slope = m.directions[0]._ad_dot(reduced.derivative())
        values = []
        for shift in (1e-5, -2e-5):
            control.assign(control + shift * m.directions[0])
            values.append(shots())
        assert slope == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-7)
        control.assign(1.2 * control)


@pytest.mark.filterwarnings("ignore:The Dirichlet data have been changed")
def test_the_pressure_of_an_inflow_that_is_assigned_between_steps():
    def run(m):
        inflow, y = m.system.bcs[1], SpatialCoordinate(m.mesh)[1]
        speed = real(m.mesh, 0.0)
        inflow.set_value(as_vector([speed * y * (1 - y), 0]))
        stepper, J = m.stepper(AVF()), 0
        for n in range(3):
            speed.assign(0.1 * n * m.named["data"])
            if n == 2:
                stepper.energy()
            stepper.advance()
            m.t.assign(m.t + m.dt)
            J += m.misfit()
        return J

    Recorded(flow, run).check()
