"""A compiler for our hottest loops, which takes two promises from their module.

A module makes them by setting `TIGHT = True`:

- No index that is worked out at run time is negative. numba would otherwise test every one.
- An array that a function writes to does not overlap its other arguments. The model's parameters
  can then stay in registers while the state changes.

Together they save about a third of a tick. Nothing checks them in compiled code, so the tests run
such modules as plain Python, on arrays that refuse negative indices.
"""

from operator import mul
from typing import Any

import numba
from llvmlite import ir as llvm
from llvmlite.binding import llvm_version_info
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.extending import intrinsic

types: Any = numba.types


@register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignIndices(FunctionPass):
    _name = "qenvs_unsign_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for use, signature in list(state.calltypes.items()):
            is_read = isinstance(use, ir.Expr) and use.op == "getitem"
            if (is_read or isinstance(use, ir.SetItem)) and signature is not None:
                array, index, *value = signature.args
                if isinstance(array, types.Array):
                    del state.calltypes[use]
                    state.calltypes[use] = signature.replace(args=(array, _unsigned(index), *value))
        return True


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.BaseTuple.from_types([_unsigned(each) for each in index])
    is_worked_out = isinstance(index, types.Integer) and not isinstance(index, types.Literal)
    return types.uintp if is_worked_out else index


@register_pass(mutates_CFG=False, analysis_only=False)
class _KeepProducts(FunctionPass):
    """LLVM would turn `rate * (a < b)` into the very branch that it was written to avoid."""

    _name = "qenvs_keep_products"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            body = []
            for statement in block.body:
                product = getattr(statement, "value", None)
                if isinstance(product, ir.Expr) and product.op == "binop" and product.fn is mul:
                    kinds = state.typemap[product.lhs.name], state.typemap[product.rhs.name]
                    if kinds == (types.float64, types.boolean):
                        body += _converting(state, block.scope, product)
                body.append(statement)
            block.body = body
        return True


def _converting(state: Any, scope: Any, product: Any) -> list[Any]:
    """Return statements that make a float of a product's flag, and let the product use that."""
    where, kind = product.loc, state.typingctx.resolve_value_type(_as_float)
    function, number = (scope.redefine("$flag", where) for _ in range(2))
    call, product.rhs = ir.Expr.call(function, (product.rhs,), (), where), number
    state.typemap[function.name], state.typemap[number.name] = kind, types.float64
    state.calltypes[call] = kind.get_call_type(state.typingctx, (types.boolean,), {})
    naming = ir.Assign(ir.Global("_as_float", _as_float, where), function, where)
    return [naming, ir.Assign(call, number, where)]


@intrinsic
def _as_float(context: Any, flag: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = llvm.IntType(32)  # empty assembly hides that it is 0 or 1
        hiding = llvm.FunctionType(whole, [whole]), "", "=r,0"
        hidden = builder.asm(*hiding, [builder.zext(arguments[0], whole)], side_effect=False)
        return builder.sitofp(hidden, llvm.DoubleType())

    return types.float64(flag), generate


class _WithoutGathers(Lower):
    """LLVM would read a column of states with x86's gathers, which are slower than plain reads."""

    def pre_lower(self) -> None:
        super().pre_lower()
        features = self.context.codegen().magic_tuple()[2]
        if "+avx2" in features and llvm_version_info[0] >= 18:
            wish = f'"target-features"="{features},+prefer-no-gather,+prefer-no-scatter"'
            set.add(self.function.attributes, wish)  # llvmlite's own `add` knows few attributes


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "qenvs_lowering", _WithoutGathers


class TightCompiler(CompilerBase):
    """For numba's option `pipeline_class`."""

    def define_pipelines(self) -> list[Any]:
        self.state.flags.noalias = True
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_UnsignIndices, NopythonRewrites)
        passes.add_pass_after(_KeepProducts, _UnsignIndices)
        passes.passes = [
            (_Lowering if each is NativeLowering else each, text) for each, text in passes.passes
        ]
        passes.finalize()
        return [passes]
