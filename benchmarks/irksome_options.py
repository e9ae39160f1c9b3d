"""The solver options that were tried for Irksome, and the fastest of them that conserve."""

from typing import Any


def _lagged(lag: int = -2, ordering: str = "metisnd", **more: Any) -> dict[str, Any]:
    """Newton's method with one factorisation for many steps, just tight enough to conserve."""
    return {
        "snes_lag_jacobian": lag,
        "snes_lag_jacobian_persists": True,
        "snes_rtol": 0,
        "snes_atol": 0,
        "snes_stol": 1e-12,
        "snes_max_it": 100,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "petsc",
        **({"pc_factor_mat_ordering_type": ordering} if ordering else {}),
        **more,
    }


CHOICES = {
    "kept LU": _lagged(),
    "kept LU, PETSc's ordering": _lagged(ordering="nd"),
    "kept MUMPS": _lagged(ordering="", pc_factor_mat_solver_type="mumps", mat_type="aij"),
    "LU every 10": _lagged(10),
    "LU every 30": _lagged(30),
    "LU every 100": _lagged(100),
    "LU every 300": _lagged(300),
    "kept LU of the quadratic part": _lagged(),
    "kept ILU(0)": _lagged(ordering="natural", pc_type="ilu"),
    "kept ILU(1)": _lagged(ordering="natural", pc_type="ilu", pc_factor_levels=1),
    "kept ILU(2)": _lagged(ordering="natural", pc_type="ilu", pc_factor_levels=2),
    "Newton-Krylov, kept LU": _lagged(
        1,
        snes_stol=1e-9,
        ksp_type="fgmres",
        ksp_rtol=1e-5,
        snes_lag_preconditioner=-2,
        snes_lag_preconditioner_persists=True,
    ),
    "kept Rana": _lagged(
        mat_type="matfree",
        pc_type="python",
        pc_python_type="irksome.RanaLD",
        aux_mat_type="aij",
        aux_pc_type="fieldsplit",
        aux_pc_fieldsplit_type="multiplicative",
        **{
            f"aux_fieldsplit_{stage}": {
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_ordering_type": "metisnd",
            }
            for stage in range(4)
        },
    ),
}

# With zeros on the diagonal, PETSc's own LU has to shift its pivots.
_FOR_ZEROS = {
    "shifted LU": {"pc_factor_shift_type": "nonzero", "pc_factor_shift_amount": 1e-12},
    "MUMPS": {"ordering": "", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200},
}
FOR_FLOWS = {
    f"{name} every {lag}": _lagged(lag, **options)
    for name, options in _FOR_ZEROS.items()
    for lag in (3, 10, 30, 100)
}
CHOICES |= FOR_FLOWS
FOR_LINEAR = ("Gauss", "Gauss by values", "Nyström")  # These conserve only a quadratic H.

# From python -m benchmarks.tune_irksome, by case and degree. In 2D, degree 4 is far slower.
TUNED = {
    "A": {1: "kept ILU(1)", 2: "kept Rana", 3: "kept Rana"},
    "B": {1: "kept LU", 2: "kept Rana", 3: "kept Rana"},
    "C": dict.fromkeys((1, 2, 3, 4), "LU every 30"),
    "D": {1: "kept LU", 2: "kept ILU(1)", 3: "kept ILU(1)"},
    "E": dict.fromkeys((1, 2, 3), "kept LU"),
    "F": dict.fromkeys((1, 2, 3), "kept LU"),
    "G": {1: "kept ILU(1)", 2: "kept MUMPS"},
    "H": {1: "LU every 30", 2: "LU every 10"},
    "I": {1: "kept ILU(0)", 2: "kept Rana"},
    "J": {1: "LU every 100", 2: "Newton-Krylov, kept LU"},
    "K": {1: "kept ILU(1)", 2: "kept ILU(1)"},
    "L": {1: "Gauss by values: MUMPS every 30", 2: "Gauss: MUMPS every 30"},
}


def _for_gradients(**changes: Any) -> dict[str, Any]:
    """The adjoint solves take the same options, so Newton's method must mend a lagged matrix."""
    return {"snes_type": "newtonls", "snes_stol": 1e-6, **changes}


def _krylov(**preconditioner: Any) -> dict[str, Any]:
    return {"snes_rtol": 1e-6, "ksp_type": "gmres", "ksp_rtol": 1e-7, **preconditioner}


_KEPT = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
FOR_GRADIENTS = {
    **{name: CHOICES[name] | _for_gradients() for name in ("kept LU", "kept MUMPS", "kept ILU(1)")},
    **{f"GMRES, ILU({n})": _krylov(pc_type="ilu", pc_factor_levels=n) for n in (0, 1, 2)},
    "GMRES, kept Rana": _krylov(
        **{key: x for key, x in CHOICES["kept Rana"].items() if key.startswith(("pc_", "aux_"))},
        **_KEPT,
    ),
    "GMRES, kept LU": _krylov(pc_type="lu", pc_factor_mat_ordering_type="metisnd", **_KEPT),
}
# From python -m benchmarks.gradients tune, by case and order. Order 2 needs too many steps.
TUNED_GRADIENTS = {
    "A": {4: "by values: kept MUMPS", 6: "by values: kept MUMPS"},
    "D": {4: "GMRES, ILU(0)", 6: "GMRES, ILU(0)"},
}
