"""A t or u that the user has assigned is never overruled."""

import pytest
from equations import *
from firedrake import *
from open_equations import scheme_name
from point_masses import point_mass

from firedrake_pavf import AVF, PAVF

SCHEMES = pytest.mark.parametrize("scheme", [AVF(), PAVF()], ids=scheme_name)


def driven():
    return point_mass(damping=0.5, force=lambda t: sin(2 * t)).place(1, 0)


@SCHEMES
@pytest.mark.parametrize("warm_up", ["advance", "run"])
@pytest.mark.parametrize("loop", ["advance", "run"])
def test_a_run_after_a_reset_is_that_of_a_new_stepper(scheme, warm_up, loop):
    results = []
    for is_warm in (False, True):
        case = driven()
        stepper = case.stepper(scheme, 0.1)
        if is_warm:
            stepper.advance() if warm_up == "advance" else stepper.run(0.5)
            case.place(1, 0).t.assign(0)
        take_steps(stepper, 10) if loop == "advance" else stepper.run(1)
        results.append([case.q, case.p, stepper.dissipated(), stepper.supplied()])
    assert results[1] == pytest.approx(results[0], rel=1e-12)


@SCHEMES
def test_a_time_that_is_set_back_starts_a_new_budget(scheme):
    case = point_mass(damping=0.5).place(1, 0)
    stepper = case.stepper(scheme, 0.1)
    assert stepper.run(1)["dissipated"][-1] > 0.05
    case.t.assign(0.95)
    assert stepper.dissipated() == 0


def test_a_run_backwards_keeps_the_budget():
    case = point_mass(damping=0.5).place(1, 0)
    stepper = case.stepper(AVF(), 0.1)
    lost = stepper.run(1)["dissipated"][-1]
    stepper.dt.assign(-0.1)
    history = stepper.run(0)
    assert history["dissipated"][[0, -1]] == pytest.approx([lost, 0], abs=1e-14)


def test_a_filter_before_t_moves_keeps_the_budget():
    case = driven()
    stepper = case.stepper(AVF(), 0.1)
    for n in range(1, 11):
        stepper.advance()
        case.u.assign((1 - 1e-9) * case.u)
        stepper.energy()
        case.t.assign(0.1 * n)
    plain = driven().stepper(AVF(), 0.1).run(1)
    assert stepper.dissipated() == pytest.approx(plain["dissipated"][-1], rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("filtered", [False, True])
def test_a_driven_system_refuses_a_t_that_never_moves(filtered):
    case = driven()
    stepper = case.stepper(AVF(), 0.1)
    with pytest.raises(ValueError, match=r"t is still 0.*t\.assign"):
        for _ in range(3):
            stepper.advance()
            if filtered:
                case.u.assign(0.99 * case.u)


def test_an_autonomous_system_needs_no_t():
    case = point_mass(damping=0.5).place(1, 0)
    stepper = case.stepper(AVF(), 0.1)
    for _ in range(10):
        stepper.advance()
    assert stepper.energy() + stepper.dissipated() == pytest.approx(0.5, rel=1e-13)


def test_one_step_may_be_repeated_from_the_same_state():
    case = driven()
    stepper = case.stepper(AVF(), 0.1)
    results = []
    for _ in range(4):
        case.place(1, 0)
        stepper.advance()
        results.append((case.q, stepper.supplied()))
    assert np.ptp(results, axis=0).max() < 1e-15
