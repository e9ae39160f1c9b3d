"""First and second derivatives of the levels that a trace describes."""
