"""The machine code and the derivatives of each operation of an expression."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from pymc_pmmh.expression import LIBM_FUNCTIONS, SCIPY_FUNCTIONS
from pymc_pmmh.native import error_functions
from pymc_pmmh.native import vector_math as vm
from pymc_pmmh.native.builder import Value

TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
# Relative step of a central difference: about the cube root of the rounding error.
DIFFERENCE_STEP = 1e-5

_ON_NUMBERS: dict[str, Callable[..., Value]] = {
    **{name: partial(vm.from_libm, name) for name in LIBM_FUNCTIONS},
    **{name: partial(vm.from_scipy, name) for name in SCIPY_FUNCTIONS},
    **{
        name: lambda x, name=name: x.intrinsic(name)
        for name in ("sqrt", "floor", "ceil", "trunc", "rint")
    },
    "add": lambda x, y: x + y,
    "subtract": lambda x, y: x - y,
    "multiply": lambda x, y: x * y,
    "divide": lambda x, y: x / y,
    "negative": lambda x: -x,
    "abs": abs,
    "sign": lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, x)),
    "maximum": lambda x, y: y.differs(y).select(y, vm.maximum(x, y)),
    "minimum": lambda x, y: y.differs(y).select(y, vm.minimum(x, y)),
    "less": lambda x, y: x < y,
    "less_equal": lambda x, y: x <= y,
    "equal": lambda x, y: x.equals(y),
    "exp": vm.exp,
    "expm1": vm.expm1,
    "log": vm.log,
    "log1p": vm.log1p,
    "log1mexp": vm.log1mexp,
    "logaddexp": vm.logaddexp,
    "softplus": vm.softplus,
    "sigmoid": vm.sigmoid,
    "power": vm.power,
    "gammaln": vm.gammaln,
    "psi": vm.digamma,
    "erf": error_functions.erf,
    "erfc": error_functions.erfc,
    "erfcx": error_functions.erfcx,
}

_ON_CONDITIONS: dict[str, Callable[..., Value]] = {
    "and": lambda x, y: x & y,
    "or": lambda x, y: x | y,
    "not": lambda x: ~x,
}

# For each argument, the slope of the result, given the result and then all the arguments.
_SLOPES: dict[str, Sequence[Callable[..., Value]]] = {
    "multiply": [lambda r, x, y: y, lambda r, x, y: x],
    "divide": [lambda r, x, y: 1.0 / y, lambda r, x, y: -r * (1.0 / y)],
    "abs": [lambda r, x: (x < 0.0).select(-1.0, 1.0)],
    "maximum": [lambda r, x, y: (x >= y).as_float(), lambda r, x, y: (x < y).as_float()],
    "minimum": [lambda r, x, y: (x <= y).as_float(), lambda r, x, y: (x > y).as_float()],
    "sqrt": [lambda r, x: 0.5 / r],
    "exp": [lambda r, x: r],
    "expm1": [lambda r, x: r + 1.0],
    "log": [lambda r, x: 1.0 / x],
    "log1p": [lambda r, x: 1.0 / (x + 1.0)],
    "log1mexp": [lambda r, x: -1.0 / vm.expm1(-x)],
    "logaddexp": [lambda r, x, y: _share(x, y), lambda r, x, y: _share(y, x)],
    "softplus": [lambda r, x: vm.sigmoid(x)],
    "sigmoid": [lambda r, x: r * vm.sigmoid(-x)],
    "power": [
        lambda r, x, y: x.equals(0.0).select(y.equals(1.0).as_float(), y * r / x),
        lambda r, x, y: x.equals(0.0).select(0.0, r * vm.log(x)),
    ],
    "gammaln": [lambda r, x: vm.digamma(x)],
    "erf": [lambda r, x: TWO_OVER_ROOT_PI * vm.exp(-x * x)],
    "erfc": [lambda r, x: -TWO_OVER_ROOT_PI * vm.exp(-x * x)],
    "erfcx": [lambda r, x: 2.0 * x * r - TWO_OVER_ROOT_PI],
    "sin": [lambda r, x: vm.from_libm("cos", x)],
    "cos": [lambda r, x: -vm.from_libm("sin", x)],
    "tanh": [lambda r, x: 1.0 - r * r],
}


def _share(x: Value, y: Value) -> Value:
    return x.equals(y).select(0.5, vm.sigmoid(x - y))


def evaluate(operation: str, arguments: Sequence[Value]) -> Value:
    """Emit an operation."""
    if operation == "select":
        condition, if_true, if_false = arguments
        return condition.as_boolean().select(if_true.as_float(), if_false.as_float())
    if operation in _ON_CONDITIONS:
        return _ON_CONDITIONS[operation](*(value.as_boolean() for value in arguments))
    return _ON_NUMBERS[operation](*(value.as_float() for value in arguments))


def pull_back(
    operation: str, position: int, adjoint: Value, result: Value, arguments: Sequence[Value]
) -> Value:
    """Emit the share of a result's adjoint that goes to one argument."""
    if operation == "add" or (operation == "subtract" and position == 0):
        return adjoint
    if operation in ("subtract", "negative"):
        return -adjoint
    if operation == "select":
        branches = (adjoint, 0.0) if position == 1 else (0.0, adjoint)
        return arguments[0].as_boolean().select(*branches)
    numbers = [value.as_float() for value in arguments]
    if operation in _SLOPES:
        slope = _SLOPES[operation][position](result, *numbers)
    else:
        slope = _central_difference(operation, position, numbers)
    # A branch not taken, or a particle of weight zero, may well have an infinite slope.
    return adjoint.differs(0.0).select(adjoint * slope, 0.0)


def _central_difference(operation: str, position: int, arguments: list[Value]) -> Value:
    """Approximate a rare function's slope. Any error costs efficiency, never exactness."""
    x = arguments[position]
    step = DIFFERENCE_STEP * (abs(x) + DIFFERENCE_STEP)
    above, below = (
        evaluate(operation, [*arguments[:position], moved, *arguments[position + 1 :]])
        for moved in (x + step, x - step)
    )
    slope = (above - below) / (2.0 * step)
    return (abs(slope) < math.inf).select(slope, 0.0)
