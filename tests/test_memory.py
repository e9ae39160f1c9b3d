"""A stepper that is dropped must not wait for the cycle collector to free its factors."""

import gc
import weakref

import pytest
from constrained_equations import pendulum
from equations import gkdv, klein_gordon_soliton
from open_equations import euler

from firedrake_pavf import AVF, PAVF, Leapfrog

RUNS = {
    "multistep": (gkdv, PAVF(), {}),
    "adaptive": (gkdv, AVF(order=4), {"tolerance": 1e-3, "save_at": [0.0013, 0.004]}),
    "constrained": (pendulum, AVF(), {}),
    "algebraic": (euler, AVF(), {}),
    "explicit": (klein_gordon_soliton, Leapfrog(), {}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_dropped_stepper_is_freed_at_once(name):
    equation, scheme, options = RUNS[name]
    stepper = equation().stepper(scheme, 0.001)
    gc.disable()
    try:
        stepper.run(0.0045, **options)
        stepper.error_estimate()
        integrator = stepper._run.discretisation.method
        parts = [weakref.ref(x) for x in (stepper, integrator, integrator.step, integrator.system)]
        del stepper, integrator
        assert [part() for part in parts] == [None] * 4
    finally:
        gc.enable()
