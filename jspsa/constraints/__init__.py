"""Units and constraints, as wrappers that leave a method's phases a problem with bounds alone."""

from jspsa._core.space import Space as Space
from jspsa._core.space import at_least as at_least
from jspsa._core.space import smallest_reach as smallest_reach
