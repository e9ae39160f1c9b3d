"""Preconditioners, behind one interface, and the order in which they are tried."""
