"""The states that a system admits: algebraic fields, constraints and multipliers."""
