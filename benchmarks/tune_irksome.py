"""Search for Irksome's fastest options: python -m benchmarks.tune_irksome CASE [STEPS]."""

import sys
import time

from firedrake import ConvergenceError

from .contenders import galerkin, in_irksome, lagged
from .problems import CASES

CANDIDATES = {
    "blocked, stol 1e-13": lagged(),
    "blocked, stol 1e-12": lagged(stol=1e-12),
    "blocked, stol 1e-11": lagged(stol=1e-11),
    "blocked, stol 1e-10": lagged(stol=1e-10),
    "blocked, METIS": lagged(stol=1e-12, ordering="metisnd"),
    "blocked, refactorise every 4": lagged(stol=1e-12, lag=4),
    "blocked, refactorise every 30": lagged(stol=1e-12, lag=30),
    "blocked, refactorise every 300": lagged(stol=1e-12, lag=300),
    "blocked, full Newton": lagged(stol=1e-7, lag=1),
    "unblocked": lagged(stol=1e-12, mat_type="aij"),
    "unblocked, MUMPS": lagged(stol=1e-12, mat_type="aij", solver="mumps"),
    "unblocked, UMFPACK": lagged(stol=1e-12, mat_type="aij", solver="umfpack"),
    "Newton-Krylov, kept LU": lagged(
        stol=1e-9,
        lag=1,
        ksp_type="fgmres",
        ksp_rtol=1e-5,
        snes_lag_preconditioner=-2,
        snes_lag_preconditioner_persists=True,
    ),
    "matrix-free, kept LU": lagged(
        stol=1e-9,
        lag=1,
        mat_type="matfree",
        ksp_type="fgmres",
        ksp_rtol=1e-5,
        pc_type="python",
        pc_python_type="firedrake.AssembledPC",
        assembled={"mat_type": "baij", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
        snes_lag_preconditioner=-2,
        snes_lag_preconditioner_persists=True,
    ),
    **{
        f"ILU({fill}) in place of LU": lagged(
            stol=1e-12, pc_type="ilu", pc_factor_levels=fill, ordering="natural"
        )
        for fill in (1, 2, 4)
    },
    "lagged ILU": lagged(
        stol=1e-12, ksp_type="gmres", ksp_rtol=1e-2, pc_type="ilu", ordering="rcm"
    ),
}


def main(name: str, steps: int) -> None:
    case = CASES[name]
    for label, parameters in CANDIDATES.items():
        problem = case.build()
        blocked = parameters["mat_type"] != "aij"
        run = in_irksome(
            problem, case.end / case.steps[-1], galerkin(problem, 1), parameters, blocked
        )
        before = run.invariant()
        try:
            run.stepper.advance()
            start = time.perf_counter()
            # Slow candidates need no precise figure.
            while (
                done := run.stepper.solver_stats()[0]
            ) <= steps and time.perf_counter() < start + 8:
                run.stepper.advance()
        except ConvergenceError:
            print(f"{label:32} failed")
            continue
        milliseconds = 1e3 * (time.perf_counter() - start) / max(done - 1, 1)
        print(
            f"{label:32} {milliseconds:8.2f} ms/step over {done:4} steps, "
            f"{run.stepper.solver_stats()[2] / done:5.1f} iterations, "
            f"drift {abs(run.invariant() / before - 1):.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else CASES[sys.argv[1]].steps[-1])
