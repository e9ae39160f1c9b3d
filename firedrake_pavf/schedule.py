"""When to do what is too dear for every step."""

GLANCE = 4  # steps between looks at a solution: no peak that they resolve is narrower
SPELL = 8  # solves over which what was learnt of an iteration holds: its guess, rate or failure
INTERVAL = 32  # steps, among which one more measurement costs no noticeable time


def is_due(steps: int) -> bool:
    """Whether to measure after so many steps: often at first, and later too seldom to cost time."""
    return steps % INTERVAL == 0 or (steps < INTERVAL and steps.bit_count() == 1)
