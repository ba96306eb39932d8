"""A numba compiler for users' functions, which names the line of a bad index or a cut fraction.

numba would store 0.5 in an array of integers as 0, and its own check of indices names no function.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import overload

from qenvs.errors import InputError

_MAKERS = ("zeros", "ones", "empty", "full", "array", "arange", "copy")
_PLACES: dict[str, int] = {}  # compiled code knows a place in the source by its number


class _PlacedError(InputError):
    """Compiled code raises it with a place's number and some figures, and it words them."""

    template = ""

    def __init__(self, place: int | str, *figures: Any) -> None:
        is_worded = isinstance(place, str)  # as when it comes out of a pickle
        words = place if is_worded else self.template.format(list(_PLACES)[int(place)], *figures)
        super().__init__(words)


class OutOfRangeError(_PlacedError, IndexError):
    """A user's function read or wrote past the end of an array."""

    template = (
        "an index is out of range: {} asks for entry {} of {}. Check the index. A period of "
        "modulation is not in the state; read it as p.period."
    )


class FractionError(_PlacedError):
    """A user's function stored a fraction in an array of integers."""

    template = (
        "{} stores {:g} where only whole numbers fit, as in the state. Count in smaller units, or "
        "round it with int()."
    )


def _check_index(array: Any, index: Any, place: int) -> None:
    raise NotImplementedError


def _check_whole(array: Any, value: Any, place: int) -> None:
    raise NotImplementedError


@overload(_check_index, strict=False, jit_options={"forceinline": True})
def _index_check_for(array: Any, index: Any, place: Any) -> Any:
    def one(array: Any, index: Any, place: Any) -> None:
        if not -len(array) <= np.int64(index) < len(array):
            raise OutOfRangeError(place, np.int64(index), len(array))

    def several(array: Any, index: Any, place: Any) -> None:
        for axis in range(len(index)):
            if not -array.shape[axis] <= index[axis] < array.shape[axis]:
                raise OutOfRangeError(place, index[axis], array.shape[axis])

    if isinstance(array, types.Array) and isinstance(index, types.Integer):
        return one
    is_tuple = isinstance(index, types.UniTuple) and index.dtype == types.int64
    return several if isinstance(array, types.Array) and is_tuple else _nothing


@overload(_check_whole, strict=False, jit_options={"forceinline": True})
def _whole_check_for(array: Any, value: Any, place: Any) -> Any:
    def one(array: Any, value: Any, place: Any) -> None:
        if value != np.floor(value):
            raise FractionError(place, value)

    def several(array: Any, value: Any, place: Any) -> None:
        for each in np.asarray(value).flat:
            _check_whole(array, each, place)

    if not (isinstance(array, types.Array) and array.dtype == types.int64):
        return _nothing
    if isinstance(value, types.Float):
        return one
    return several if isinstance(getattr(value, "dtype", None), types.Float) else _nothing


def _nothing(array: Any, other: Any, place: Any) -> None:
    pass


@register_pass(mutates_CFG=False, analysis_only=False)
class _AddChecks(FunctionPass):
    _name = "qenvs_add_checks"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        name = state.func_id.func.__code__.co_name
        for block in state.func_ir.blocks.values():
            body = []
            for statement in block.body:
                for check, array, other in _checks_of(statement):
                    if check is _check_whole and _is_made_here(state.func_ir, array):
                        continue
                    body += _call(block.scope, statement.loc, name, check, array, other)
                body.append(statement)
            block.body = body
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


def _is_made_here(function: Any, array: Any) -> bool:
    """Whether an array is the function's own, and so not the state under another name."""
    making = guard(get_definition, function, array)
    if not (isinstance(making, ir.Expr) and making.op == "call"):
        return False
    maker = guard(get_definition, function, making.func)
    if isinstance(maker, ir.Expr):
        return maker.op == "getattr" and maker.attr.startswith(_MAKERS)
    return isinstance(maker, ir.Global) and maker.name.startswith(_MAKERS)


def _checks_of(statement: Any) -> list[tuple[Any, Any, Any]]:
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        array, index = statement.target, getattr(statement, "index_var", statement.index)
        return [(_check_index, array, index), (_check_whole, array, statement.value)]
    right = statement.value if isinstance(statement, ir.Assign) else None
    if not isinstance(right, ir.Expr):
        return []
    if right.op == "inplace_binop":
        return [(_check_whole, right.lhs, right.rhs)]
    index = {"getitem": "index", "static_getitem": "index_var"}.get(right.op)
    if index and getattr(right, index) is not None:
        return [(_check_index, right.value, getattr(right, index))]
    return []


def _call(scope: Any, where: Any, name: str, check: Any, array: Any, other: Any) -> list[Any]:
    words = f"{name}(), at line {where.line} of {where.filename},"
    function, place, result = (scope.redefine("$check", where) for _ in range(3))
    return [
        ir.Assign(ir.Global(check.__name__, check, where), function, where),
        ir.Assign(ir.Const(_PLACES.setdefault(words, len(_PLACES)), where, False), place, where),
        ir.Assign(ir.Expr.call(function, (array, other, place), (), where), result, where),
    ]


class StrictCompiler(CompilerBase):
    """For numba's option `pipeline_class`."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_AddChecks, InlineClosureLikes)
        passes.finalize()
        return [passes]
