"""The time-stepping schemes, one file for each family."""

from .avf import AVF
from .comparison import Kahan, Midpoint
from .furihata import Furihata
from .leapfrog import Leapfrog
from .pavf import PAVF, ExplicitPAVF
from .rule import Scheme

__all__ = ["AVF", "PAVF", "ExplicitPAVF", "Furihata", "Kahan", "Leapfrog", "Midpoint", "Scheme"]
