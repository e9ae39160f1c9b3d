"""The preset for flows."""

import pytest
from constrained_equations import channel
from equations import distance
from firedrake import *

from firedrake_pavf import AVF, PAVF, presets


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=repr)
@pytest.mark.grid(most=1)
def test_iterations_stay_flat_under_refinement(scheme):
    counts = []
    for cells in (12, 24):
        case = channel(RectangleMesh(2 * cells, cells, 2, 1))
        stepper = case.stepper(scheme, 0.02, solver_parameters=presets.FLOW)
        assert stepper.run(0.06).drift().max() < 1e-12
        counts.append(stepper.solver_stats().linear_iterations)
    direct = channel(case.u.function_space().mesh().unique())
    direct.stepper(scheme, 0.02).run(0.06)
    assert distance(case.u, direct.u) < 1e-10
    walls = case.system.bcs[1].nodes
    assert not case.u.sub(0).dat.data_ro_with_halos[walls].any()
    assert counts[1] < 1.2 * counts[0]


def test_it_takes_the_density_and_the_speed_from_the_matrix():
    counts = []
    for units in ({}, {"speed": 1e-3, "density": 1e3}):
        dt = 0.02 / units.get("speed", 1)
        stepper = channel(**units).stepper(AVF(), dt, solver_parameters=presets.FLOW)
        assert stepper.run(3 * dt).drift().max() < 1e-12
        counts.append(stepper.solver_stats().linear_iterations)
    assert counts[1] < 1.2 * counts[0]
