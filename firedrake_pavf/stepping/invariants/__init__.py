"""Evaluating what is conserved, and moving levels back onto it."""
