"""Runs on pyadjoint's tape."""
