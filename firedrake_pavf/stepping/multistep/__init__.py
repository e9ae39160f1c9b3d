"""All that only multistep schemes need."""
