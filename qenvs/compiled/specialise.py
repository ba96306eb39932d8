"""Compile a generic kernel around one model's functions.

numba never caches a kernel that takes functions as arguments or closes over them, but it does
cache one that finds them as globals. So a kernel is written against placeholders, and is copied
with other globals for each model. The model's functions are then inlined, as in a hand-written
loop. The copy's name carries a digest of all the source involved, because numba's own cache only
notices changes to the kernel's file.
"""

import functools
import hashlib
import itertools
import random
from collections import namedtuple
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

from qenvs.compiled import tight
from qenvs.compiled.jit import jit
from qenvs.compiled.snapshot import (
    Snapshot,
    attributes_in,
    instructions,
    is_installed,
    is_ours,
    names_in,
)
from qenvs.errors import InputError, shorten

Bindings = tuple[tuple[Callable[..., Any], Callable[..., Any]], ...]

_KNOWN_TO_NUMBA = ("numpy", "numba", "random")
_COPIES = itertools.count()
_RANDOM = (
    "{} draws random numbers, but compiled functions must be deterministic. In a model, "
    "write a random outcome as several events on one clock, and a random cost as its mean. In a "
    "rule, write the actions' weights, and give randomized=True."
)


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


def specialise(kernel: Callable[..., Any], bindings: Bindings, is_inner: bool = False) -> Any:
    """Compile `kernel`, with each placeholder in `bindings` replaced by its partner.

    Plain Python functions that it calls are compiled too. Our own code may not allocate, which
    spares it reference counting, and is cached on disk. With users' code a kernel has its indices
    checked, and is compiled in each process, with the values that globals have at this call.

    With `is_inner` the result is the very function that kernels call, and Python cannot.
    """
    functions = [kernel, *(partner for _, partner in bindings)]
    if not is_inner and all(_is_fixed(each) for each in functions if not isinstance(each, type)):
        return _specialise_ours(kernel, bindings)
    return _compile(_trace(kernel, dict(bindings), ()), ours=False, outermost=not is_inner)


@functools.lru_cache(maxsize=512)
def _specialise_ours(kernel: Callable[..., Any], bindings: Bindings) -> Any:
    call = _trace(kernel, dict(bindings), ())
    return _compile(call, ours=call.is_ours(), outermost=True)


def allocates(function: Callable[..., Any]) -> Any:
    """Mark a function of ours that makes arrays after all. It is then not cached on disk."""
    vars(function)["allocates"] = True
    return function


def _is_fixed(function: Any) -> bool:
    """Whether a function can be cached on disk: its source alone says what it does."""
    return is_ours(function) and not function.__closure__ and "allocates" not in vars(function)


@dataclass(frozen=True)
class _Call:
    """A function with the functions, records and numbers that it names, or a module likewise.

    Equal code with equal content is compiled once, however often it is defined.
    """

    function: Any = field(compare=False)
    code: Any
    uses: tuple[tuple[str, Any], ...]
    content: str  # the digest of all that a user's function reads

    def is_ours(self) -> bool:
        callees = (used for _, used in self.uses if isinstance(used, _Call))
        return _is_fixed(self.function) and all(callee.is_ours() for callee in callees)

    def digest(self) -> str:
        parts = list(map(_source, (__file__, tight.__file__, self.function.__code__.co_filename)))
        for name, used in self.uses:
            shown = used.digest() if isinstance(used, _Call) else getattr(used, "_fields", used)
            parts.append(f"{name}={shown}")
        return hashlib.sha256(repr([self.function.__qualname__, parts]).encode()).hexdigest()[:12]


def _trace(function: Any, bound: dict[Any, Any], callers: tuple[Any, ...]) -> _Call:
    if function in callers:
        raise InputError(f"{function.__qualname__} calls itself. Write it as a loop.")
    code, callers = function.__code__, (*callers, function)
    content = "" if is_ours(function) else Snapshot(function).digest

    def use_of(name: str, value: Any, modules: tuple[Any, ...]) -> Any:
        """Return what stands for a value in the compiled copy and in its key, or None."""
        if content and _is_random(name, value, code):
            raise InputError(_RANDOM.format(_users_among(callers)))
        if _is_users_jitted(value) and value.py_func not in callers:
            # It has frozen its globals, so its source is used, unless that would lose its types.
            source = _trace(value.py_func, bound, callers)
            return source if value._can_compile and not value.locals else value
        if _is_source(value):
            value = bound.get(value, value)
            return _trace(value, bound, callers) if _is_source(value) else value
        if _is_users_module(value) and value not in modules:
            inside = {each: vars(value).get(each) for each in attributes_in(code)}
            return _Call(value, value.__name__, uses(inside, (*modules, value)), content)
        # A digest cannot see into what a library has compiled, and our closures have none.
        is_unseen = callable(value) if content else name in code.co_freevars
        is_kept = isinstance(value, int | float) or (is_unseen and isinstance(value, Hashable))
        return value if is_kept else None

    def uses(named: dict[str, Any], modules: tuple[Any, ...]) -> tuple[tuple[str, Any], ...]:
        found = ((name, use_of(name, value, modules)) for name, value in named.items())
        return tuple((name, used) for name, used in found if used is not None)

    named = {name: function.__globals__.get(name) for name in names_in(code, "LOAD_GLOBAL")}
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    named |= dict(zip(code.co_freevars, cells, strict=True))
    return _Call(function, (code, code.co_filename), uses(named, ()), content)


@functools.lru_cache(maxsize=2048)
def _compile(call: _Call, ours: bool, outermost: bool) -> Any:
    function = call.function
    names = {
        name: _compile(used, ours, outermost=False) if isinstance(used, _Call) else used
        for name, used in call.uses
    }
    if isinstance(function, ModuleType):
        module = ModuleType(function.__name__)
        vars(module).update(vars(function) | names)
        return module
    copy = _with_names(function, names)
    # Symbols are named after this, and equal names from two models would be linked as one.
    copy.__qualname__ = f"{function.__qualname__}_{call.digest() if ours else next(_COPIES)}"
    options: dict[str, Any] = {"_nrt": not is_ours(function) or "allocates" in vars(function)}
    if not ours:
        options["boundscheck"] = True
    if call.content:
        from qenvs.compiled.strict import StrictCompiler  # built-in models need not wait for it

        options["pipeline_class"] = StrictCompiler
    if not outermost:
        options |= {"forceinline": True, "no_cpython_wrapper": True}
    return jit(copy, cache=ours and outermost, no_cfunc_wrapper=True, **options)


def _with_names(function: Any, names: dict[str, Any]) -> Any:
    """Return a copy of a function that finds these values under the names that it uses."""

    def value_of(name: str, original: Any) -> Any:
        # numba reads an array only when it compiles, and the user may have edited it by then.
        return names.get(name, original.copy() if isinstance(original, np.ndarray) else original)

    code, scope = function.__code__, function.__globals__
    used = [name for name in names_in(code, "LOAD_GLOBAL") if name in scope]
    scope = scope | {name: value_of(name, scope[name]) for name in used}
    closure = zip(code.co_freevars, function.__closure__ or (), strict=True)
    cells = tuple(CellType(value_of(name, cell.cell_contents)) for name, cell in closure)
    return FunctionType(code, scope, None, function.__defaults__, cells)


def _is_source(value: object) -> bool:
    if not isinstance(value, FunctionType):
        return False
    return (value.__module__ or "").partition(".")[0] not in _KNOWN_TO_NUMBA


def _is_users_jitted(value: Any) -> bool:
    return isinstance(value, Dispatcher) and not is_ours(value.py_func)


def _is_users_module(value: Any) -> bool:
    is_module = isinstance(value, ModuleType)
    return is_module and not is_installed(value.__name__, vars(value).get("__file__"))


def _is_random(name: str, value: Any, code: CodeType) -> bool:
    """Whether a function with this code gets random numbers from a value that it names."""
    if value is np:
        steps = itertools.pairwise(instructions(code))
        return any((step.argval, after.argval) == (name, "random") for step, after in steps)
    source = getattr(value, "__self__", value)
    generators = random.Random | np.random.RandomState | np.random.Generator
    return source is random or source is np.random or isinstance(source, generators)


def _users_among(functions: tuple[Any, ...]) -> str:
    return ", through ".join(f"{each.__qualname__}()" for each in functions if not is_ours(each))


@functools.cache
def _source(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
