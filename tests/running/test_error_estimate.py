import re

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import spinning_bar
from open_equations import *

from firedrake_pavf import *


def true_error_of_a_step(make_case, scheme, dt, **options):
    """The estimate, and the error of the worst field against a far more accurate step."""
    case, reference = make_case(), make_case()
    stepper = case.stepper(scheme, dt, **options)
    take_steps(stepper, 5)
    for ours, theirs in zip(case.u.dat, reference.u.dat, strict=True):
        theirs.data[:] = ours.data_ro
    accurate = reference.stepper(AVF(order=8), dt / 8)
    accurate.t.assign(float(stepper.t))
    sizes = [norm(field) for field in case.u.subfunctions]
    take_steps(stepper, 1)
    take_steps(accurate, 8)
    errors = []
    for ours, theirs, size in zip(
        case.u.subfunctions, reference.u.subfunctions, sizes, strict=True
    ):
        exact = Function(ours.function_space(), val=theirs.dat.data_ro.copy())
        errors.append(errornorm(exact, ours) / max(size, norm(exact)))
    return stepper.error_estimate(), max(errors)


@pytest.mark.parametrize(
    "scheme",
    [PAVF(), PAVF(levels=3), ExplicitPAVF(), Midpoint(), Kahan(), AVF(), Furihata(order=4)],
    ids=scheme_name,
)
@pytest.mark.parametrize("make_case", [henon_heiles, rigid_body])
@pytest.mark.grid(most=4)
def test_every_scheme(make_case, scheme):
    estimate, error = true_error_of_a_step(make_case, scheme, 0.1)
    assert estimate == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    ("make_case", "scheme", "dt", "options"),
    [
        (gkdv, PAVF(), 0.1, {}),
        (gkdv, AVF(order=4), 0.5, {"restore_invariant": True}),
        (henon_heiles, AVF(order=8), 1, {}),
        (nls_soliton, AVF(order=6), 0.5, {}),
        (gross_pitaevskii, PAVF(), 0.05, {"fast_path": False}),
        (gross_pitaevskii, AVF(), 0.1, {"solver_parameters": presets.ITERATIVE}),
        (gross_pitaevskii, AVF(), 0.1, {"solver_parameters": presets.FRESH_LU}),
        (lambda: oscillating_string(0.3, 1, 1, unit=1e-30), PAVF(), 0.1, {}),
        (schroedinger_poisson, PAVF(), 0.01, {}),
        (cahn_hilliard, AVF(order=4), 0.1, {}),
    ],
)
@pytest.mark.grid(most=2)
def test_partial_differential_equations(make_case, scheme, dt, options):
    estimate, error = true_error_of_a_step(make_case, scheme, dt, **options)
    assert error / 3 < estimate < 3 * error


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
def test_asking_changes_nothing(scheme):
    asked, left = gkdv(), gkdv()
    stepper, other = asked.stepper(scheme, 0.1), left.stepper(scheme, 0.1)
    coming = stepper.error_estimate()
    stepper.advance()
    assert stepper.error_estimate() == pytest.approx(coming, rel=1e-6)
    stepper.run(1.05, callback=lambda s: s.error_estimate())
    other.run(1.05)
    assert distance(asked.u, left.u) < 1e-13


def test_fields_that_are_zero():
    stepper = kink_at_rest().stepper(AVF(), 0.1)
    stepper.run(5)
    assert 0 < stepper.error_estimate() < 1e-3
    case = klein_gordon_soliton()
    case.u.zero()
    stepper = case.stepper(PAVF(), 0.1)
    stepper.run(0.5)
    assert stepper.error_estimate() == 0


def test_the_spinning_bar_warns_once_with_a_dt_that_works():
    with pytest.warns(PAVFWarning, match="dt = 0.1 is too large") as given:
        spinning_bar().stepper(AVF(), 0.1).run(3)
    (warning,) = given
    dt = float(re.search(r"Try dt = ([-\d.e]+),", str(warning.message)).group(1))
    case, reference = spinning_bar(), spinning_bar()
    case.stepper(AVF(), dt).run(0.1)
    reference.stepper(Furihata(), 0.01).run(0.1)
    assert distance(case.u.sub(0), reference.u.sub(0)) < 0.05


@pytest.mark.parametrize(("scheme", "dt"), [(AVF(), 1), (AVF(order=4), 3)])
def test_errors_that_add_up_warn(scheme, dt):
    with pytest.warns(PAVFWarning, match="is too large"):
        stepper = henon_heiles().stepper(scheme, dt)
        for _ in range(100):
            stepper.advance()


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
def test_small_stiff_modes_do_not_warn(scheme):
    case = oscillating_string(0.001)
    u = case.u.sub(0).dat.data
    u += 1e-4 * np.random.default_rng(0).standard_normal(u.size)
    case.stepper(scheme, 0.05).run(20)
    assert errornorm(case.exact(Constant(20))[0], case.u.sub(0)) < 2e-2


def test_on_an_interval_an_estimate_takes_the_solves_of_two_steps_at_most():
    PETSc.Log.begin()
    stepper, event = gkdv().stepper(AVF(order=6), 0.2), PETSc.Log.Event("MatSolve")
    take_steps(stepper, 3)
    counts = [event.getPerfInfo()["count"]]
    for action in (stepper.advance, stepper.error_estimate):
        action()
        counts.append(event.getPerfInfo()["count"])
    step, estimate = np.diff(counts)
    assert 0 < estimate < 2 * step
