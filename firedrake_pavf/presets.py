"""Ready-made `solver_parameters`. They are plain dictionaries: extend one with ``|``."""

from typing import Any

__all__ = ["FRESH_LU", "ITERATIVE", "KEPT_LU"]

#: Factorise at every step, with MUMPS. The most robust choice, and the slowest.
FRESH_LU: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}

#: Keep a factorisation as the preconditioner while that pays. This is the default.
KEPT_LU: dict[str, Any] = {"ksp_type": "fgmres", "pc_type": "lu", "ksp_reuse_preconditioner": True}

#: No global factorisation: incomplete LU on overlapping subdomains, one for each rank.
ITERATIVE: dict[str, Any] = {
    "ksp_type": "fgmres",
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
    "ksp_reuse_preconditioner": True,
}
