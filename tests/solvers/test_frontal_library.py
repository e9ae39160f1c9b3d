"""Building the factorisation's C, and the BLAS that it calls."""

import ctypes

import pytest
from equations import *
from firedrake import *
from scipy.linalg import cython_blas

from firedrake_pavf import *
from firedrake_pavf.backend import internals
from firedrake_pavf.backend.threads import threads_of
from firedrake_pavf.solvers.factors import choices
from firedrake_pavf.solvers.factors.frontal import factors, library
from firedrake_pavf.solvers.factors.frontal.pc import frontal_part


@pytest.fixture(autouse=True)
def builds(monkeypatch):
    """Lets small problems count as large, forgets the library, and lists each build's ranks."""

    def counted(source, comm):
        sizes.append(comm.size)
        return internals.compiled(source, comm)

    sizes = []
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    monkeypatch.setattr(library, "_attempts", [])
    monkeypatch.setattr(library, "compiled", counted)
    return sizes


def solved(scheme, like=None, **options):
    # A mesh that is built again may be partitioned differently.
    case = nls_soliton(mesh=None if like is None else like.function_space().mesh())
    stepper = case.stepper(scheme, 0.02, **options)
    stepper.run(0.1)
    return case.u, stepper


@pytest.mark.parallel(2)
def test_the_ranks_build_it_once_and_together(builds):
    assert frontal_part(solved(AVF())[1].snes.ksp.pc)
    solved(AVF(order=4))
    assert builds == [2]


@pytest.mark.parallel(2)
def test_a_rank_that_has_it_already_joins_the_others(builds):
    if COMM_WORLD.rank:
        assert library.build(COMM_SELF)
    assert library.build(COMM_WORLD)
    assert builds == ([1, 2] if COMM_WORLD.rank else [2])


@pytest.mark.parallel([1, 2])
def test_petscs_lu_serves_if_the_compiler_refuses(builds, monkeypatch, caplog):
    monkeypatch.setattr(library, "TILE", "not C")
    for scheme in PAVF(), AVF(order=4), AVF(order=8):
        expected, _ = solved(scheme, solver_parameters=presets.FRESH_LU)
        assert distance(solved(scheme, expected)[0], expected) < 1e-11
    assert len(builds) == 1
    assert caplog.text.count("PETSc's LU takes its place") == (COMM_WORLD.rank == 0)


@pytest.mark.parallel(2)
def test_all_ranks_do_without_it_if_one_cannot_load_it(monkeypatch):
    def compiled(source, comm):
        found = internals.compiled(source, comm)
        return ctypes.CDLL("no such library") if comm.rank else found

    monkeypatch.setattr(library, "compiled", compiled)
    u, stepper = solved(AVF())
    assert not frontal_part(stepper.snes.ksp.pc)
    assert distance(u, solved(AVF(), u, solver_parameters=presets.FRESH_LU)[0]) < 1e-11


def test_it_takes_as_many_threads_as_firedrake_and_leaves_scipy_as_it_was(monkeypatch):
    def watched(name, *arguments):
        if name == "factorise":
            seen.add(scipys.get())
        return library.call(name, *arguments)

    seen, scipys = set(), threads_of(cython_blas)
    monkeypatch.setattr(factors, "call", watched)
    before = scipys.get()
    scipys.set(2)
    try:
        solved(AVF())
        assert seen == {1}
        assert scipys.get() == 2
    finally:
        scipys.set(before)
