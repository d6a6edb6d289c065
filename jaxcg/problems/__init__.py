"""Test problems: the papers' functions, Andrei's large-scale collection, CUTEst, bounds, and noisy pictures.

>>> from jaxcg import problems
>>> p = problems.get("rosenbrock", 100)
>>> round(float(p.fun(p.x0)))
1210
"""

from jaxcg.problems._problem import Problem
from jaxcg.problems._registry import get, names
from jaxcg.problems._restoration import salt_and_pepper

__all__ = ["Problem", "get", "names", "salt_and_pepper"]
