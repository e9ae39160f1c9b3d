"""What a run is at one moment, as plain values that are never modified."""
