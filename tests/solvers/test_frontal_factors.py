"""Our own sparse factorisation, against dense algebra."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from firedrake_pavf.solvers.factors.blocks import Pattern
from firedrake_pavf.solvers.factors.frontal import subdomain
from firedrake_pavf.solvers.factors.frontal.factors import Factors
from firedrake_pavf.solvers.factors.frontal.pc import ExactFrontalPC, FactorPrecision, FrontalPC
from firedrake_pavf.solvers.factors.frontal.tree import tree_of

WORLD = MPI.COMM_WORLD
ROTATION = np.array([[0.0, -1], [1, 0]])


def path(nodes):
    return sparse.diags([1.0, 1, 1], [-1, 0, 1], shape=(nodes, nodes))


def grid(nodes):
    return sparse.kron(path(nodes), path(nodes), "csr")


GRAPHS = {
    "one node": sparse.eye(1),
    "no links": sparse.eye(11),
    "path": path(70),
    "grid": grid(13),
    "dense": np.ones((19, 19)),
    "disconnected": sparse.block_diag([grid(4), sparse.eye(2), path(9)]),
    "one-way links": sparse.eye(90) + sparse.random(90, 90, 0.03, random_state=0),
}


def petsc(matrix, width=1):
    matrix = sparse.csr_matrix(matrix)
    matrix.sort_indices()
    entries = (*(x.astype(PETSc.IntType) for x in (matrix.indptr, matrix.indices)), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, width, csr=entries, comm=PETSc.COMM_SELF)


def pattern_of(graph):
    return Pattern(petsc(graph), 1)


def dense(pattern, blocks):
    return sparse.bsr_matrix((blocks, pattern.columns, pattern.starts)).toarray()


def random_values(shape, is_complex):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary if is_complex else real


def solved(factors, load):
    solution = np.full_like(load, np.nan)
    factors.solve(load.view(float), solution.view(float))
    return solution


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_solves_in_any_units(name, width, is_complex, symmetric):
    graph = GRAPHS[name]
    pattern = pattern_of(graph + graph.T if symmetric else graph)
    blocks = random_values((len(pattern.columns), width, width), is_complex)
    blocks[pattern.diagonal] += 20 * np.eye(width)
    if symmetric:
        blocks += blocks[np.argsort(pattern.columns, kind="stable")].swapaxes(1, 2)
    matrix = dense(pattern, blocks)
    load = random_values(matrix.shape[:1], is_complex)
    expected = np.linalg.solve(matrix, load)
    units = 2.0 ** np.random.default_rng(1).integers(-80, 80, (pattern.nodes[0], width))
    blocks *= units[pattern.rows, :, None] * units[pattern.columns, None, :]
    for single, tolerance in (False, 1e-14), (True, 1e-6):
        factors = Factors(tree_of(pattern), pattern, blocks, single)
        assert factors.symmetric or not symmetric
        found = solved(factors, load * units.ravel()) * units.ravel()
        assert abs(found - expected).max() < tolerance * abs(expected).max()


def test_a_symmetric_matrix_takes_little_over_half_the_room():
    pattern = pattern_of(grid(40))
    blocks = np.where(pattern.rows == pattern.columns, 9.0, -1)[:, None, None]
    skewed = blocks + 0.1 * (pattern.rows < pattern.columns)[:, None, None]
    half, whole = (Factors(tree_of(pattern), pattern, x, True).panels for x in (blocks, skewed))
    assert half.nbytes < 0.65 * whole.nbytes


def test_pivots_are_sought_within_a_node():
    pattern = pattern_of(grid(5))
    blocks = np.where(pattern.rows == pattern.columns, 9.0, -1)[:, None, None] * ROTATION
    load = random_values((50,), False)
    found = solved(Factors(tree_of(pattern), pattern, blocks, False), load)
    assert dense(pattern, blocks) @ found == pytest.approx(load, abs=1e-14)


def preconditioner(matrix, width=1, kind=FrontalPC):
    context, matrix = kind(), petsc(matrix, width)
    pc = PETSc.PC().createPython(context, comm=PETSc.COMM_SELF)
    pc.setOperators(matrix, matrix)
    pc.setUp()
    return pc, context


def applied(pc, load):
    x, y = pc.getOperators()[0].createVecs()
    x.array_w[:] = load
    pc.apply(x, y)
    return y.array_r.copy()


def schroedinger(conjugate):
    block = np.eye(2) + conjugate * np.diag([1, -1])
    return sparse.kron(sparse.eye(64), block) + sparse.kron(grid(8), 0.3 * ROTATION)


@pytest.mark.parametrize(
    ("matrix", "width", "kind", "form", "dtype", "error"),
    [
        (schroedinger(0.01), 2, FrontalPC, FactorPrecision.COMPLEX, "float32", 0.02),
        (schroedinger(0.5), 2, FrontalPC, FactorPrecision.ROUNDED, "float32", 1e-6),
        (schroedinger(0), 2, ExactFrontalPC, FactorPrecision.COMPLEX, "float64", 1e-14),
        (schroedinger(0.01), 2, ExactFrontalPC, FactorPrecision.ROUNDED, "float64", 1e-14),
        (3 * sparse.eye(500) - path(500), 1, FrontalPC, FactorPrecision.ROUNDED, "float32", 1e-3),
    ],
)
def test_the_smallest_form_that_serves(matrix, width, kind, form, dtype, error):
    pc, context = preconditioner(matrix, width, kind)
    assert (context.precision, context.factors.panels.dtype) == (form, dtype)
    expected = random_values(matrix.shape[:1], False)
    assert abs(applied(pc, matrix @ expected) - expected).max() < error * abs(expected).max()


def test_factors_that_rounding_spoils_are_kept_whole():
    turn = np.linalg.qr(random_values((20, 20), False))[0]
    matrix = turn @ np.diag(np.logspace(0, -9, 20)) @ turn.T
    pc, context = preconditioner(matrix)
    assert context.precision is FactorPrecision.WHOLE
    assert applied(pc, matrix @ np.ones(20)) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("entry", [1, np.nan, np.inf])
def test_a_singular_or_broken_matrix_fails_as_in_petsc(entry):
    pc, _ = preconditioner(np.array([[1.0, 1], [1, entry]]))
    assert pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
    assert np.isinf(applied(pc, 1)).all()


def test_a_rank_with_no_rows():
    pc, _ = preconditioner(np.zeros((0, 0)))
    assert pc.getFailedReason() == PETSc.PC.FailedReason.NOERROR
    assert applied(pc, 1).size == 0


def spread(matrix, width, first_share=0.5, kind=ExactFrontalPC):
    """A PC on all ranks, and this rank's rows. The other ranks share what the first leaves."""
    matrix = sparse.csr_matrix(matrix)
    ends = np.append(0, np.linspace(first_share, 1, WORLD.size)) * (matrix.shape[0] // width)
    rows = slice(*ends.astype(int)[WORLD.rank : WORLD.rank + 2] * width)
    own = matrix[rows].sorted_indices()
    entries = (*(x.astype(PETSc.IntType) for x in (own.indptr, own.indices)), own.data)
    sizes = ((own.shape[0], matrix.shape[0]),) * 2
    shared = PETSc.Mat().createAIJ(sizes, width, csr=entries, comm=WORLD)
    pc = PETSc.PC().createPython(kind(), comm=WORLD)
    pc.setOperators(shared, shared)
    pc.setUp()
    return pc, rows


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("name", "block"),
    [
        pytest.param(name, block, id=f"{len(block)}-{name}")
        for name in GRAPHS
        for block in (np.eye(1), np.eye(2) + ROTATION, np.tri(3))
        if len(block) == 1 or name != "one node"  # There, one component always follows the others.
    ],
)
def test_ranks_that_share_a_matrix_solve_it_exactly(name, block):
    graph = sparse.csr_matrix(GRAPHS[name], copy=True)
    graph.data = random_values(graph.data.shape, False)
    for links in graph, graph + graph.T:
        # A multiple of `block` throughout would make some components follow the others.
        matrix = sparse.kron(links, block) + 20 * sparse.eye(graph.shape[0] * len(block))
        expected = random_values(matrix.shape[:1], False)
        for first_share in 0, 0.1, 0.5, 1:
            for kind, error in (ExactFrontalPC, 1e-13), (FrontalPC, 1e-5):
                pc, rows = spread(matrix, len(block), first_share, kind)
                found = np.concatenate(WORLD.allgather(applied(pc, (matrix @ expected)[rows])))
                assert found == pytest.approx(expected, abs=error)
                assert (pc.getPythonContext().precision is FactorPrecision.COMPLEX) == (
                    len(block) == 2
                )


@pytest.mark.parallel(2)
def test_each_rank_holds_about_its_share_of_the_factors():
    matrix = 10 * sparse.eye(6400) - grid(80)
    whole = preconditioner(matrix, kind=ExactFrontalPC)[1].factors.panels.nbytes
    own = spread(matrix, 1)[0].getPythonContext().factors.panels.nbytes
    assert max(WORLD.allgather(own)) < 0.55 * whole


@pytest.mark.parallel(2)
@pytest.mark.parametrize("node", [0, 5, 9], ids=["first rank", "cut", "last rank"])
@pytest.mark.parametrize("entry", [0, np.nan])
def test_all_ranks_hear_of_a_failure(node, entry):
    matrix = (path(10) + 3 * sparse.eye(10)).tocsr()
    matrix.data[matrix.indptr[node] : matrix.indptr[node + 1]] = entry
    pc, _ = spread(matrix, 1)
    assert pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
    assert np.isinf(applied(pc, 1)).all()


@pytest.mark.parallel(2)
def test_a_scattered_partition_is_declined(monkeypatch):
    monkeypatch.delattr(subdomain, "Factors")
    order = np.random.default_rng(0).permutation(1600)
    pc, _ = spread((10 * sparse.eye(1600) - grid(40))[order][:, order], 1)
    assert pc.getPythonContext().declined
