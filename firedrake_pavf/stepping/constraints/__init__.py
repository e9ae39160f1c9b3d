"""Keeping levels on their constraints, and finding the multipliers."""
