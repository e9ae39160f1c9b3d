"""Manipulation of UFL forms. Nothing here assembles."""
