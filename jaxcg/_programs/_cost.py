"""The cost of a traced function, read off its operations. It is static, so identical calls make identical choices."""

import math
from collections.abc import Callable
from typing import Any

from jaxcg._core._unstable import inner_jaxprs

# In multiples of an addition.
_TRANSCENDENTAL = 10
_SLOW = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1 lgamma log log1p
    logistic pow sin sinh tan tanh
    """.split()  # noqa: SIM905
)
_FACTORISATIONS = frozenset(("cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"))
# A loop's length is unknown until it runs.
_ASSUMED_ROUNDS = 30
_CALL_TO_PYTHON = 1e6
_FEW_VECTORS = 3


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _of_equation(equation: Any, counts: Callable[[Any], bool]) -> float:
    name, params = equation.primitive.name, equation.params
    inner = [operations(jaxpr, counts) for jaxpr in inner_jaxprs(equation)]
    largest = max(map(_size, (*equation.invars, *equation.outvars)), default=1)
    if name == "cond":
        return max(inner)
    if name in ("scan", "while"):
        return params.get("length", _ASSUMED_ROUNDS) * sum(inner)
    if not counts(equation):
        return sum(inner)
    if name == "dot_general":
        contracted = params["dimension_numbers"][0][0]
        return 2 * _size(equation.outvars[0]) * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    if name == "conv_general_dilated":
        kernel = equation.invars[1].aval.shape
        return 2 * _size(equation.outvars[0]) * math.prod(kernel) / kernel[params["dimension_numbers"].rhs_spec[0]]
    if name in ("fft", "sort"):
        return 5 * largest * math.log2(largest + 1)
    if name in _FACTORISATIONS:
        return largest * equation.invars[0].aval.shape[-1]
    if name.endswith("callback"):
        return _CALL_TO_PYTHON
    if name in ("slice", "dynamic_slice", "gather"):
        return _size(equation.outvars[0])
    return max(sum(inner), largest * (_TRANSCENDENTAL if name in _SLOW else 1))


def operations(jaxpr: Any, counts: Callable[[Any], bool] = lambda _: True) -> float:
    """Roughly how many arithmetic operations one run of `jaxpr` takes, in the equations that count."""
    return float(sum(_of_equation(equation, counts) for equation in jaxpr.eqns))


def in_products_with(jaxpr: Any, sizes: set[int]) -> float:
    """The operations that multiply a matrix of one of these sizes by a vector, or by a few."""

    def counts(equation: Any) -> bool:
        if equation.primitive.name != "dot_general":
            return False
        matrix = max(map(_size, equation.invars))
        return matrix in sizes and _of_equation(equation, lambda _: True) <= 2 * _FEW_VECTORS * matrix

    return operations(jaxpr, counts)
