"""Factorisations of one matrix."""
