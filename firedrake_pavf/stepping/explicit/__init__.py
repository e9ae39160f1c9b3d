"""Steps that move the positions and the momenta in turn."""
