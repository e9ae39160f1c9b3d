"""Signals, full disks, locks and other runs' files."""

import fcntl
import os
import signal
from xml.etree import ElementTree

import pytest
from equations import *
from firedrake import *
from point_masses import point_mass

from firedrake_pavf import AVF


def stepper_at_rest():
    return point_mass().place(1, 0).stepper(AVF(), 0.25)


def time_in(path):
    stepper = stepper_at_rest()
    stepper.load(path)
    return float(stepper.t)


def frames(path):
    listed = ElementTree.parse(path).iter("DataSet")
    return [(float(x.get("timestep")), x.get("file")) for x in listed]


@pytest.mark.parallel([1, 2])
def test_sigterm_on_one_rank_saves_on_all(tmp_path):
    path, stepper = COMM_WORLD.bcast(tmp_path) / "u.h5", stepper_at_rest()

    def terminate(_):
        for _ in range(2 * (COMM_WORLD.rank == COMM_WORLD.size - 1)):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        stepper.run(9, checkpoint=path, callback=terminate, callback_every=3)
    stepper.load(path)
    assert float(stepper.t) == 1
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parallel([1, 2])
def test_only_a_run_s_own_checkpoint_is_replaced(tmp_path):
    folder = COMM_WORLD.bcast(tmp_path)
    path, case = folder / "u.h5", point_mass().place(1, 0)
    for end in (3, 2):
        case.t.assign(0)
        stepper = case.stepper(AVF(), 0.25)
        stepper.run(end, checkpoint=path, checkpoint_every=4)
    case.t.assign(0)
    stepper.run(1, checkpoint=path)
    resumed = case.stepper(AVF(), 0.25)
    resumed.load(path)
    resumed.run(4, checkpoint=path)
    times = {}
    for file in sorted(folder.iterdir()):
        stepper.load(file)
        times[file.name] = float(case.t)
    assert times == {"u.1.h5": 3, "u.2.h5": 2, "u.h5": 4}


def test_a_file_that_is_no_checkpoint_is_kept(tmp_path):
    (tmp_path / "u.h5").write_text("notes")
    stepper_at_rest().save(tmp_path / "u.h5")
    assert (tmp_path / "u.1.h5").read_text() == "notes"


def test_a_run_whose_steps_collapse_saves_a_dt_that_works(tmp_path):
    end = Constant(1)
    case = point_mass(force=lambda t: 1 / (end - t) ** 2).place(1, 0)
    with pytest.raises(ConvergenceError, match="shrunk to nothing"):
        case.stepper(AVF(), 0.25).run(2, 1e-2, checkpoint=tmp_path / "u.h5")
    stepper = case.stepper(AVF(), 1)
    stepper.load(tmp_path / "u.h5")
    assert float(stepper.dt) == 0.25


def test_a_dt_that_a_callback_has_turned_round_is_not_saved(tmp_path):
    stepper = stepper_at_rest()
    with pytest.raises(ValueError, match="cannot be reached"):
        stepper.run(1, checkpoint=tmp_path / "u.h5", callback=lambda s: s.dt.assign(-1))
    stepper.load(tmp_path / "u.h5")
    assert float(stepper.dt) == 0.25


FULL_DISK = """
import os, resource, signal, sys
from point_masses import point_mass
from firedrake_pavf import AVF
stepper, path = point_mass().place(1, 0).stepper(AVF(), 0.25), sys.argv[1]
stepper.run(1, checkpoint=path)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path) // 2, resource.RLIM_INFINITY))
try:
    stepper.run(2, checkpoint=path)
except OSError as error:
    print(error)
"""


def test_a_full_disk_is_named_and_the_last_checkpoint_stays(tmp_path):
    said = run_python("-c", FULL_DISK, tmp_path / "u.h5").stdout
    assert "u.h5 could not be written: File too large" in said
    assert os.listdir(tmp_path) == ["u.h5"]
    assert time_in(tmp_path / "u.h5") == 1


def test_a_lock_is_named(tmp_path):
    stepper, path = stepper_at_rest(), tmp_path / "u.h5"
    stepper.save(path)
    with open(path, "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="is locked"):
            stepper.load(path)


def test_a_missing_permission_is_named(tmp_path, monkeypatch):
    """Root may read any file, so the refusal is staged."""
    stepper, path = stepper_at_rest(), tmp_path / "u.h5"
    stepper.save(path)

    def refuse(*arguments):
        raise PermissionError(13, "Unable to open file")

    monkeypatch.setattr("h5py.File", refuse)
    with pytest.raises(PermissionError, match="no permission to read .*u.h5"):
        stepper.load(path)


def test_a_name_that_petsc_would_expand(tmp_path):
    with pytest.raises(ValueError, match="expandvars"):
        stepper_at_rest().run(1, checkpoint=tmp_path / "${HOME}" / "u.h5")
    assert not os.listdir(tmp_path)


EDITS = {
    "line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "attributes": lambda text: text.replace("<DataSet", "<DataSet\n part='0'").encode(),
    "a lost end": lambda text: text[: text.index("</Coll") + 3].encode(),
}


@pytest.mark.parametrize("edit", EDITS)
def test_output_goes_on_in_a_file_that_another_program_has_saved(tmp_path, edit):
    stepper, path = stepper_at_rest(), tmp_path / "u.pvd"
    stepper.run(0.5, output=path)
    path.write_bytes(EDITS[edit](path.read_text()))
    stepper.run(1, output=path)
    assert frames(path) == [(n / 4, f"u/u_{n}.vtu") for n in range(5)]


def test_a_frame_that_the_user_has_deleted_frees_no_number(tmp_path):
    stepper, path = stepper_at_rest(), tmp_path / "u.pvd"
    stepper.run(0.75, output=path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if "u_0.vtu" not in line))
    stepper.run(1, output=path)
    assert frames(path) == [(n / 4, f"u/u_{n}.vtu") for n in range(1, 5)]


def test_output_that_cannot_be_written(tmp_path):
    case, path = point_mass(), tmp_path / "u.pvd"
    stepper = case.stepper(AVF(), 0.25)
    with pytest.raises(TypeError, match="path that ends in .pvd.*VTKFile.*callback"):
        stepper.run(1, output=VTKFile(str(path)))
    path.write_text("<a></b>")
    with pytest.raises(ValueError, match="not valid XML"):
        stepper.run(1, output=path)
    assert path.read_text() == "<a></b>"
    case.u.subfunctions[0].rename("\beta")
    with pytest.raises(ValueError, match="control character.*raw string"):
        stepper.run(1, output=tmp_path / "other.pvd")
