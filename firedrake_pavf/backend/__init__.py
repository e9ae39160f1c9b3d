"""Firedrake's Functions as arrays, fast assembly, and files under MPI."""
