"""Ready-made `solver_parameters`. They are plain dictionaries: extend one with ``|``."""

from .solvers.preconditioning import cahouet_chabard

__all__ = ["FLOW", "FRESH_LU", "ITERATIVE", "KEPT_LU", "TWO_LEVEL"]

#: Factorise at every step, with MUMPS. The most robust choice, and the slowest.
FRESH_LU: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}

#: Reuse a factorisation as the preconditioner while that pays. In 1D and 2D this is the default.
KEPT_LU: dict[str, object] = {
    "ksp_type": "fgmres",
    "pc_type": "lu",
    "ksp_reuse_preconditioner": True,
}

#: No global factorisation: incomplete LU on overlapping subdomains, one for each rank.
ITERATIVE: dict[str, object] = {
    "ksp_type": "fgmres",
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
    "ksp_reuse_preconditioner": True,
}

#: `ITERATIVE`'s subdomains as the smoother, above a direct solve with elements of degree 1. The
#: iterations do not grow with the mesh or the ranks.
TWO_LEVEL: dict[str, object] = {
    "ksp_type": "fgmres",
    "ksp_reuse_preconditioner": True,
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels_transfer_mat_type": "aij",
    "pmg_mg_levels_ksp_type": "richardson",
    "pmg_mg_levels_ksp_max_it": 1,
    "pmg_mg_levels_pc_type": "asm",
    "pmg_mg_levels_pc_asm_overlap": 2,
    "pmg_mg_levels_sub_pc_type": "ilu",
    "pmg_mg_levels_sub_pc_factor_levels": 1,
    "pmg_mg_coarse_ksp_type": "preonly",
    "pmg_mg_coarse_pc_type": "lu",
    "pmg_mg_coarse_pc_factor_mat_solver_type": "mumps",
}

# BoomerAMG's defaults are for two dimensions, and in three make coarse matrices far too dense.
_COARSENING = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
}
_MULTIGRID = {"ksp_type": "preonly", "pc_type": "hypre", **_COARSENING}
_SCHUR = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": _MULTIGRID,
}

#: For large incompressible flows, whose fields are a velocity and a pressure: algebraic multigrid
#: on both, with Cahouet and Chabard's Schur complement. The iterations do not grow with the mesh.
FLOW: dict[str, object] = {
    **_SCHUR,
    # Flexible GMRES needs no symmetry, so one cycle on the velocity will do, with plain sweeps.
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0": {
        **_MULTIGRID,
        "pc_hypre_boomeramg_no_CF": None,
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
    },
    "ksp_gmres_restart": 100,
    "fieldsplit_1": {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": cahouet_chabard.PYTHON_TYPE,
        "laplacian": {"pc_type": "hypre", **_COARSENING},
    },
    "multipliers": {**_SCHUR, "fieldsplit_1": _MULTIGRID},
}
