"""Turning the forms of a step into PETSc solves."""
