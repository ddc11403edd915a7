"""jspsa behind other libraries' interfaces."""

from jspsa.interop.qiskit import QiskitOptimizer

__all__ = ["QiskitOptimizer"]
