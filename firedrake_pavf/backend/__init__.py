"""Firedrake's Functions as arrays, fast assembly, its versions, and files under MPI."""
