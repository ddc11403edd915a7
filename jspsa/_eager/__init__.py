"""Runs a short JAX program in NumPy, an operation at a time, where compiling would never pay.

An operation takes NumPy a microsecond or two, and takes XLA milliseconds to compile. The choice
depends on the program alone, since the two round otherwise.
"""

from jspsa._eager.function import Eager
from jspsa._eager.rules import NoRuleError, function_for, require

__all__ = ["Eager", "NoRuleError", "function_for", "require"]
