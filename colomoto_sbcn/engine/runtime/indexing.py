"""Give a kernel unsigned indices, which cannot count from the end of an array.

Numba tests each signed index for being negative. In kernels, which mostly follow one index to the
next, that test takes much of the time (see ``benchmarks/compiling.py``). So ``a[i]`` is compiled as
``a[uintp(i)]``, and a kernel may count from the end only by a literal number, as in ``a[-1]``. With
``NUMBA_BOUNDSCHECK=1``, any other negative index raises `IndexError`.
"""

import ast
import inspect
from types import CodeType, FunctionType

import numpy as np

_CAST = "_unsigned"


def with_unsigned_indices(function: FunctionType) -> FunctionType:
    """Return a copy of a module's function that casts its indices to unsigned integers."""
    lines, first_line = inspect.getsourcelines(function)
    tree = ast.parse("\n" * (first_line - 1) + "".join(lines))  # errors then name the right line
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript):
            node.slice = _cast(node.slice)
    module = compile(tree, function.__code__.co_filename, "exec")
    # From Python 3.14 on, the annotations have code of their own.
    codes = {code.co_name: code for code in module.co_consts if isinstance(code, CodeType)}
    return FunctionType(codes[function.__name__], function.__globals__ | {_CAST: np.uintp})


def _cast(index: ast.expr) -> ast.expr:
    match index:
        case ast.Slice() | ast.Constant() | ast.UnaryOp(ast.USub(), ast.Constant()):
            return index
        case ast.Tuple(axes):
            return ast.copy_location(ast.Tuple([*map(_cast, axes)], ast.Load()), index)
    name = ast.copy_location(ast.Name(_CAST, ast.Load()), index)
    return ast.copy_location(ast.Call(name, [index], []), index)
