"""Runs a short JAX program in NumPy, an operation at a time, where compiling would never pay.

An operation takes NumPy a microsecond or two, and takes XLA a few hundred to compile. As in
:mod:`jspsa._core.compiling`, the choice depends on the program alone, since the two round otherwise.
"""
