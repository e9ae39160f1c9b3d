"""What the tape cannot follow gives an error, and never a wrong gradient."""

from functools import partial

import pytest
from controlled import *

from firedrake_pavf import AVF, PAVF

pytestmark = careless
lumped_string = partial(string, lumped=True)


def after_a_run(functional, scheme=None, **options):
    def run(m):
        stepper = m.stepper(scheme or AVF())
        stepper.run(0.2, **{name: option(m) for name, option in options.items()})
        return functional(m, stepper)

    return run


def assert_refused(recorded, words):
    with pytest.raises(NotImplementedError, match=words):
        recorded.slope()


@pytest.mark.parametrize("name", ["invariant", "dissipated", "supplied", "error_estimate"])
def test_numbers_that_are_not_recorded(name):
    run = after_a_run(lambda m, stepper: m.misfit() + getattr(stepper, name)())
    assert_refused(Recorded(lumped_string, run), name)


def test_they_may_be_printed():
    def functional(m, stepper):
        print(stepper.invariant(), stepper.levels(), stepper.history.drift(), stepper.history.time)
        return m.misfit()

    Recorded(lumped_string, after_a_run(functional)).check()


def test_stored_levels():
    run = after_a_run(lambda m, stepper: assemble(stepper.levels()[0][0] ** 2 * dx), PAVF())
    assert_refused(Recorded(lumped_string, run), r"levels\(\)")


def test_a_run_that_an_event_has_ended():
    run = after_a_run(lambda m, _: m.misfit(), until=lambda m: lambda: float(m.t) - 0.12)
    assert_refused(Recorded(lumped_string, run), "until=")


def test_values_inside_a_step():
    def summed_at(times):
        def run(m):
            terms = []
            functionals = {"misfit": lambda: terms.append(m.misfit()) or 0}
            m.stepper(AVF()).run(0.2, save_at=times, functionals=functionals)
            return sum(terms)

        return run

    assert_refused(Recorded(lumped_string, summed_at([0.07, 0.2])), "inside a step")
    Recorded(lumped_string, summed_at([0.1, 0.2])).check()


def test_a_change_that_the_tape_cannot_see():
    def run(m):
        stepper = m.stepper(AVF())
        stepper.run(0.1)
        m.u.sub(1).dat.data[:] *= 0.5
        stepper.run(0.2)
        return m.misfit()

    assert_refused(Recorded(lumped_string, run), "could not see")


def test_steps_while_the_annotation_is_paused():
    def run(m):
        stepper = m.stepper(AVF())
        stepper.run(0.1)
        with stop_annotating():
            stepper.run(0.2)
        stepper.run(0.3)
        return m.misfit()

    assert_refused(Recorded(lumped_string, run), "could not see")


def test_the_length_of_a_step():
    def run(m):
        m.dt = m.number("dt", 0.05)
        m.stepper(AVF()).advance()
        return m.misfit()

    assert_refused(Recorded(lumped_string, run, ["dt"]), "t or dt depends on a control")


def test_the_shape_of_the_mesh():
    with taping():
        m = heat(Model())
        move = Function(m.mesh.coordinates.function_space())
        m.mesh.coordinates.assign(m.mesh.coordinates + move)
        m.stepper(AVF()).advance()
        reduced = ReducedFunctional(m.misfit(), Control(move))
    with pytest.raises(NotImplementedError, match="shape derivative"):
        reduced.derivative()


def test_a_replay_that_fails_names_its_step_and_spoils_nothing():
    recorded = Recorded(lumped_string, summed_along(AVF()), ["real"])
    slope = recorded.slope()
    with pytest.raises(ConvergenceError, match="The replay of the step from t = "):
        recorded.replayed(1e300)
    assert recorded.replayed(0) == pytest.approx(float(recorded.J), rel=1e-12)
    assert recorded.slope() == pytest.approx(slope, rel=1e-10)
