"""The derived scheme, written out for people to read."""
