"""The equations of a step as vectors and operators, for one stage or several."""
