"""From one state to the next, with no memory of the run."""
