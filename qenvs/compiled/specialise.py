"""Compile a generic kernel around one model's functions.

numba never caches a kernel that takes functions as arguments or closes over them, but it does
cache one that finds them as globals. So a kernel is written against placeholders, and is copied
with other globals for each model. The model's functions are then inlined, as in a hand-written
loop. The copy's name carries a digest of all the source involved, because numba's own cache only
notices changes to the kernel's file.
"""

import dis
import functools
import hashlib
from collections import namedtuple
from collections.abc import Callable, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from qenvs.compiled.jit import jit
from qenvs.errors import InputError, shorten

Bindings = tuple[tuple[Callable[..., Any], Callable[..., Any]], ...]

_OUR_PACKAGES = ("qenvs", "planners", "agents")
_KNOWN_TO_NUMBA = ("numpy", "numba", "random")


@functools.cache
def record_type(fields: tuple[str, ...]) -> type:
    """Return the named tuple that compiled code reads parameters from."""
    return namedtuple("Parameters", fields)


def pack(parameters: Mapping[str, Any]) -> tuple[type, tuple[Any, ...]]:
    """Split parameters into a record type and a plain tuple, which numba can cache on."""
    values = tuple(_plain(name, value) for name, value in parameters.items())
    return record_type(tuple(parameters)), values


def _plain(name: str, value: Any) -> Any:
    array = np.array(value, order="C")
    kind = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}.get(array.dtype.kind)
    if kind is None:
        raise InputError(f"Parameter {name} = {shorten(value)} must be a number or an array.")
    return array.astype(kind) if array.ndim else array.item()


@functools.lru_cache(maxsize=512)
def specialise(kernel: Callable[..., Any], bindings: Bindings) -> Any:
    """Compile `kernel`, with each placeholder in `bindings` replaced by its partner.

    Plain Python functions that it calls are compiled too. Our own code is cached on disk and may
    not allocate, which spares it reference counting. Users' code has its indices checked, and is
    compiled in each process, since it may read globals that no digest can see.
    """
    call = _trace(kernel, dict(bindings), ())
    return _compile(call, ours=call.is_ours(), outermost=True)


class _Call(NamedTuple):
    """A function with the functions, records and numbers that it names."""

    function: Any
    uses: tuple[tuple[str, Any], ...]

    def is_ours(self) -> bool:
        callees = (used for _, used in self.uses if isinstance(used, _Call))
        package = self.function.__module__.partition(".")[0]
        return package in _OUR_PACKAGES and all(callee.is_ours() for callee in callees)

    def digest(self) -> str:
        parts = [_source(__file__), _source(self.function.__code__.co_filename)]
        for name, used in self.uses:
            shown = used.digest() if isinstance(used, _Call) else getattr(used, "_fields", used)
            parts.append(f"{name}={shown}")
        return hashlib.sha256(repr([self.function.__qualname__, parts]).encode()).hexdigest()[:12]


def _trace(function: Any, bound: dict[Any, Any], callers: tuple[Any, ...]) -> _Call:
    if function in callers:
        raise InputError(f"{function.__qualname__} calls itself. Write it as a loop.")
    uses: dict[str, Any] = {}
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        if isinstance(value, int | float):
            uses[name] = value
        elif _is_source(value):
            value = bound.get(value, value)
            uses[name] = _trace(value, bound, (*callers, function)) if _is_source(value) else value
    return _Call(function, tuple(uses.items()))


@functools.lru_cache(maxsize=2048)
def _compile(call: _Call, ours: bool, outermost: bool) -> Any:
    function = call.function
    names = {
        name: _compile(used, ours, outermost=False) if isinstance(used, _Call) else used
        for name, used in call.uses
    }
    code, scope = function.__code__, function.__globals__ | names
    copy = FunctionType(code, scope, None, function.__defaults__, function.__closure__)
    # Symbols are named after this, and equal names from two models would be linked as one.
    copy.__qualname__ = f"{function.__qualname__}_{call.digest() if ours else id(copy)}"
    options: dict[str, Any] = {"_nrt": False} if ours else {"boundscheck": True}
    if not outermost:
        options |= {"forceinline": True, "no_cpython_wrapper": True}
    return jit(copy, cache=ours and outermost, no_cfunc_wrapper=True, **options)


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    # `co_names` also holds attributes, and `p.limit` must not be taken for a function `limit`.
    own = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    return [*dict.fromkeys(own), *(name for each in inner for name in _names(each))]


def _is_source(value: object) -> bool:
    if not isinstance(value, FunctionType):
        return False
    return (value.__module__ or "").partition(".")[0] not in _KNOWN_TO_NUMBA


@functools.cache
def _source(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
