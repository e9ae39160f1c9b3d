"""A run: its present state, the user's changes, and the time loop."""
