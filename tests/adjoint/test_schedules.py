"""Checkpointing schedules, which drop values from the tape and compute them again."""

import gc
from functools import partial

import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    MultistageCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from controlled import *
from equations import sweep

from firedrake_pavf import AVF, PAVF
from firedrake_pavf.taping.record import Record

pytestmark = [*careless, pytest.mark.filterwarnings("ignore:Numba not available")]
lumped_string = partial(string, lumped=True)
both_families = pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])


def in_timesteps(scheme, schedule, steps, changes=False):
    def run(m):
        tape, J = get_working_tape(), 0
        stepper, counter = m.stepper(scheme), iter(range(steps))
        for _ in tape.timestepper(counter) if schedule else counter:
            stepper.advance()
            m.t.assign(m.t + m.dt)
            J += m.misfit()
            if changes:
                m.named["H"].assign(0.9 * m.named["H"] + 0.1 * m.named["dissipation"])
        return J

    return run


SCHEDULES = {
    "revolve": lambda steps: Revolve(steps, 3),
    "mixed": lambda steps: MixedCheckpointSchedule(steps, 3, storage=StorageType.RAM),
    "memory": lambda steps: SingleMemoryStorageSchedule(),
}


@pytest.mark.parallel([1, 2])
@both_families
@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.grid(most=2)
def test_a_schedule_changes_no_gradient(scheme, changes, name):
    chosen = ["initial", "real", "dissipation", "data"]
    plain = Recorded(lumped_string, in_timesteps(scheme, False, 9, changes), chosen)
    run = in_timesteps(scheme, True, 9, changes)
    scheduled = Recorded(lumped_string, run, chosen, SCHEDULES[name](9))
    for shift in (None, 0.1, 0):
        if shift is not None:
            assert scheduled.replayed(shift) == pytest.approx(plain.replayed(shift), rel=1e-12)
        assert scheduled.gradient() == pytest.approx(plain.gradient(), rel=1e-10, abs=1e-13)


@both_families
@pytest.mark.grid(most=1)
def test_levels_may_go_to_disk(scheme, tmp_path):
    def build(m):
        m.on = lambda mesh, on=m.on: on(checkpointable_mesh(mesh))
        return heat(m)

    plain = Recorded(heat, in_timesteps(scheme, False, 5))
    on_disk = partial(enable_disk_checkpointing, dirname=str(tmp_path))
    run = in_timesteps(scheme, True, 5)
    scheduled = Recorded(build, run, None, SingleDiskStorageSchedule(), on_disk)
    with set_working_tape(scheduled.tape):  # Firedrake looks there for its files.
        found = [scheduled.slope(), scheduled.replayed(0.1), scheduled.slope()]
        pause_disk_checkpointing()
    assert found == pytest.approx([plain.slope(), plain.replayed(0.1), plain.slope()], rel=1e-10)


def test_a_tangent_is_refused_where_the_schedule_has_dropped_its_values():
    recorded = Recorded(lumped_string, in_timesteps(AVF(), True, 9), schedule=Revolve(9, 3))
    with pytest.raises(NotImplementedError, match="without a schedule"):
        recorded.reduced.tlm(recorded.model.directions)


def live_records():
    gc.collect()
    return sum(type(x) is Record for x in gc.get_objects())


@pytest.mark.parametrize("steps", [60, pytest.param(10_000, marks=sweep)])
@both_families
@sweep(only=["AVF-"])
def test_the_levels_in_memory_do_not_grow_with_the_steps(scheme, steps):
    snapshots, before, counts = 10, live_records(), []

    def run(m):
        m.dt, counter = 1 / steps, iter(range(steps))
        stepper, tape = m.stepper(scheme), get_working_tape()
        for _ in tape.timestepper(counter) if annotate_tape() else counter:
            stepper.advance()
            m.t.assign(m.t + m.dt)
        counts.append(live_records())
        return m.misfit()

    schedule = MultistageCheckpointSchedule(steps, snapshots, 0)
    recorded = Recorded(partial(lumped_string, moving=False), run, ["H"], schedule)
    slope = recorded.slope()
    assert max(*counts, live_records()) - before < 2 * snapshots
    assert slope == pytest.approx(recorded.central_difference(1e-4), rel=1e-6)
