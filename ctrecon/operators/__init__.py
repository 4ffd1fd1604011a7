"""Linear measurement operators."""

from ctrecon.operators.backends import radon
from ctrecon.operators.linear import Operator

__all__ = ["Operator", "radon"]
