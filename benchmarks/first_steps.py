"""The wait for a new equation, with no kernel compiled yet: python -m benchmarks.first_steps."""

import gc
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.report import publish, table

STEPS, DT = 40, 0.01
ORDERS = (2, 4, 6, 8)
REPEATS = 5  # at order 2, whose times are close; the methods take turns, and the median counts
# Firedrake puts its caches under the first, unless the others say otherwise.
CACHES = ("FIREDRAKE_CACHE_DIR", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")


def cpu_seconds() -> float:
    """Of this process and of the compilers that it has run."""
    return sum(os.times()[:4])


def first_steps(method: str, order: int) -> float:
    """From the forms to the end of the steps, on a mesh so small that those cost nothing."""
    # Only the child process may start MPI.
    from benchmarks.cases import CASES
    from benchmarks.contenders import in_irksome, ours
    from firedrake_pavf import AVF, PAVF

    problem = CASES["A"].build_small()
    gc.collect()
    began = cpu_seconds()
    if method == "Irksome":
        run = in_irksome(problem, DT, order // 2, "kept LU")
    else:
        run = ours(problem, DT, PAVF() if method == "PAVF" else AVF(order=order))
    for _ in range(STEPS):
        run.stepper.advance()
    return cpu_seconds() - began


def with_empty_caches(method: str, order: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        empty = {name: os.path.join(folder, name) for name in (*CACHES, "XDG_CACHE_HOME")}
        command = [sys.executable, "-m", __spec__.name, method, str(order)]
        return float(subprocess.check_output(command, env=os.environ | empty).split()[-1])


def compare() -> str:
    rows = []
    for order in ORDERS:
        methods = ["Irksome", *(["PAVF"] if order == 2 else []), "AVF"]
        turns = range(REPEATS if order == 2 else 1)
        times = [[with_empty_caches(method, order) for method in methods] for _ in turns]
        theirs, *own = np.transpose(times)
        for method, seconds in zip(methods[1:], own, strict=True):
            medians = (f"{np.median(x):.2f}" for x in (seconds, theirs, seconds / theirs))
            rows.append([method, order, *medians])
    return table(["scheme", "order", "CPU s", "Irksome's cPG", "ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(first_steps(sys.argv[1], int(sys.argv[2])))
    else:
        publish("benchmark_first_steps.md", compare())
