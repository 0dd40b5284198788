"""PyTensor's scalar operations, written in the operations of `pymc_pmmh.expression`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_pmmh.expression import LIBM_FUNCTIONS, OPERATIONS
from pymc_pmmh.graph.elements import Elements

# By class name, since the classes differ between PyTensor's releases.
_RENAMED = {
    **{name.replace("a", "arc", name[0] == "a"): name for name in LIBM_FUNCTIONS},
    "sub": "subtract",
    "truediv": "divide",
    "neg": "negative",
    "pow": "power",
    "lt": "less",
    "le": "less_equal",
    "eq": "equal",
    "switch": "select",
    "invert": "not",
    "scalarmaximum": "maximum",
    "scalarminimum": "minimum",
    "roundhalftoeven": "rint",
    "ndtriexp": "ndtri_exp",
}
_BITWISE = ("and", "or", "xor", "invert")


def _composites(elements: Elements) -> dict[str, Any]:
    do: Callable[..., Any] = elements.apply
    number = elements.known

    def floor_divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return do("floor", do("divide", x, y))

    def clip(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return do("select", do("less", x, low), low, do("minimum", x, high))

    return {
        "add": lambda *terms: reduce(partial(do, "add"), terms),
        "mul": lambda *factors: reduce(partial(do, "multiply"), factors),
        "identity": lambda x: x,
        "cast": lambda x: x,
        "second": lambda x, y: np.broadcast_arrays(x, y)[1],
        "gt": lambda x, y: do("less", y, x),
        "ge": lambda x, y: do("less_equal", y, x),
        "neq": lambda x, y: do("not", do("equal", x, y)),
        "xor": lambda x, y: do("not", do("equal", x, y)),
        "isnan": lambda x: do("not", do("equal", x, x)),
        "isinf": lambda x: do("equal", do("abs", x), number(np.inf)),
        "sqr": lambda x: do("multiply", x, x),
        "reciprocal": lambda x: do("divide", number(1.0), x),
        "intdiv": floor_divide,
        "mod": lambda x, y: do("subtract", x, do("multiply", y, floor_divide(x, y))),
        "clip": clip,
        "exp2": lambda x: do("power", number(2.0), x),
        "log2": lambda x: do("divide", do("log", x), number(math.log(2))),
        "log10": lambda x: do("divide", do("log", x), number(math.log(10))),
        "deg2rad": lambda x: do("multiply", x, number(math.pi / 180)),
        "rad2deg": lambda x: do("multiply", x, number(180 / math.pi)),
        "roundhalfawayfromzero": lambda x: do(
            "trunc", do("add", x, do("multiply", do("sign", x), number(0.5)))
        ),
    }


def trace_scalar_op(
    elements: Elements, node: Apply, arguments: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Return the references of an elementwise or scalar node, or None for an unknown operation."""
    kind = type(getattr(node.op, "scalar_op", node.op))
    name = kind.__name__.lower()
    dtypes = [np.dtype(x.type.dtype).kind for x in (*node.inputs, *node.outputs)]
    if not kind.__module__.startswith("pytensor.") or "c" in dtypes:
        return None
    if name in _BITWISE and set(dtypes) != {"b"}:
        return None
    if name in ("add", "mul") and dtypes[-1] == "b":
        return reduce(partial(elements.apply, "or" if name == "add" else "and"), arguments)
    if (composite := _composites(elements).get(name)) is not None:
        result = composite(*arguments)
    elif (operation := _RENAMED.get(name, name)) in OPERATIONS:
        result = elements.apply(operation, *arguments)
    else:
        return None
    # Everything is a double here, so do what the result's type would have done to it.
    if name == "cast" and dtypes[0] != "b" and dtypes[-1] == "b":
        return elements.apply("not", elements.apply("equal", result, elements.known(0.0)))
    if name == "cast" and dtypes[0] == "f" and dtypes[-1] in "iu":
        return elements.apply("trunc", result)
    return result
