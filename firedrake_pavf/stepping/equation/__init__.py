"""The user's system as a stepper sees it: its forms, data, loads and algebraic fields."""
