"""One step of a scheme, as a function of its levels."""
