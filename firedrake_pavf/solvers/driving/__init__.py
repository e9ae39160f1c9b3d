"""The iterations that solve a problem, and the check of their result."""
