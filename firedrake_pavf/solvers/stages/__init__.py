"""Solving for all stages of a high-order step with one matrix of the size of a single stage."""
