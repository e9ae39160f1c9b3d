"""The cache of compiled C."""

import time
import uuid

import pytest
from firedrake import COMM_SELF, COMM_WORLD

from firedrake_pavf.backend import libraries
from firedrake_pavf.backend.libraries import Toolchain, shared_library


def toolchain(folder, compiler="mpicc"):
    return Toolchain(compiler, ("-fPIC", "-O3"), ("-shared",), folder)


def returning(number):
    return f"int number(void) {{ return {number}; }}"


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_library_is_rebuilt(tmp_path, share):
    path = libraries._cached_file(returning(1), toolchain(tmp_path))
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    assert shared_library(returning(1), toolchain(tmp_path), COMM_SELF).number() == 1


def test_a_crash_of_the_optimiser_lowers_the_optimisation_once(tmp_path):
    compiler = tmp_path / "cc"
    calls = tmp_path / "calls"
    compiler.write_text(
        f'#!/bin/sh\necho >> {calls}\ncase "$*" in *-O2*) exec mpicc "$@";; esac\nexit 4\n'
    )
    compiler.chmod(0o755)
    for _ in range(2):
        library = shared_library(returning(2), toolchain(tmp_path, str(compiler)), COMM_SELF)
        assert library.number() == 2
    assert calls.read_text().count("\n") == 2


@pytest.mark.parallel(2)
@pytest.mark.parametrize("late", [0, 1])
def test_a_late_rank_gets_the_library_that_it_asked_for(tmp_path, late):
    folder = COMM_WORLD.bcast(tmp_path / uuid.uuid4().hex)
    if COMM_WORLD.rank == late:
        time.sleep(1)
    for number in (3, 4):
        assert shared_library(returning(number), toolchain(folder), COMM_WORLD).number() == number
    assert len(list(folder.rglob("*.so"))) == 2
