from equations import run_python

ONE_RANK_KEEPS_AN_OBJECT = """
import signal
import firedrake_pavf
from firedrake import COMM_WORLD, PETSc

part = PETSc.KSP().create().getPC()
if COMM_WORLD.rank:
    del part
signal.alarm(120)  # ends a hang
"""


def test_a_script_ends_when_its_ranks_have_freed_different_objects():
    assert run_python("-c", ONE_RANK_KEEPS_AN_OBJECT, ranks=2, check=False).returncode == 0
