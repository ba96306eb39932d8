"""What a user's code reads: its constants, its helper functions, and what those read in turn.

numba takes all that as fixed. So whatever is compiled from such code, or computed with it, is kept
under a digest of it.
"""

import dis
import functools
import gc
import hashlib
import operator
import os
import site
import sys
import sysconfig
import time
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
from pydantic import BaseModel

from qenvs.keywords import Frozen

LOADED_AT = time.time()  # a user's file that is older is taken to be as Python loaded it
_ROOT = Path(__file__).resolve().parents[2]
_OURS = tuple(f"{_ROOT / package}{os.sep}" for package in ("qenvs", "planners", "agents"))
_QUICK = 256  # the most entries that an env compares at every step
_SCALARS = (bool, int, float, complex, str, bytes, np.generic, os.PathLike, type(None))
_WRAPPED = {
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.cached_property: ("func",),
    functools.partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
}
_CACHED = type(functools.cache(abs))


def is_ours(function: Any) -> bool:
    """Return whether a function is part of this library. A module's name would not tell."""
    return isinstance(function, FunctionType) and _is_our_file(function.__globals__.get("__file__"))


def is_tensor(value: Any) -> bool:
    """Return whether a value is a PyTorch tensor, without loading PyTorch."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


@functools.cache
def _is_our_file(file: str | None) -> bool:
    return file is not None and os.path.realpath(file).startswith(_OURS)


@functools.cache
def is_installed(name: str, file: str | None) -> bool:
    """Return whether a module is Python's, ours or an installed package's, and not a user's."""
    if file is None:
        return name.partition(".")[0] in sys.stdlib_module_names
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    prefixes = tuple(os.path.realpath(folder) + os.sep for folder in folders)
    return _is_our_file(file) or os.path.realpath(file).startswith(prefixes)


@functools.lru_cache(maxsize=4096)
def instructions(code: CodeType) -> tuple[dis.Instruction, ...]:
    """Return a function's instructions, with those of the functions inside it."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return *dis.get_instructions(code), *(step for each in inner for step in instructions(each))


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType, *operations: str) -> tuple[str, ...]:
    """Return the names that a function uses in these operations, such as `"LOAD_GLOBAL"`."""
    found = (step.argval for step in instructions(code) if step.opname in operations)
    return tuple(dict.fromkeys(found))


def attributes_in(code: CodeType) -> tuple[str, ...]:
    """Return the names that a function writes after a dot."""
    return names_in(code, "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")


class Snapshot:
    """Functions or classes, and all that they read, as they are now.

    Args:
        roots: Where to start. Code from other installed packages than theirs counts by name alone.
        inside_libraries: Whether to look into objects of such packages too, such as a network's
            weights. That is too slow to repeat often.

    Attributes:
        digest: Equal for equal content, in any process.
        attributes: The names that the code writes after a dot.
        can_change: Whether it holds anything that a user could edit.
    """

    def __init__(self, *roots: Any, inside_libraries: bool = False) -> None:
        self._inside_libraries = inside_libraries
        scopes = [scope for scope in map(_scope, roots) if not _is_our_file(scope.get("__file__"))]
        self._packages = {_package(scope) for scope in scopes} - sys.stdlib_module_names
        self._quick: list[Callable[[], Any]] = []
        self._slow: list[Callable[[], Any]] = []
        self.attributes: set[str] = set()
        self.digest = self._walk(roots)
        self._quick_values = [reading() for reading in self._quick]
        self._slow_values = [reading() for reading in self._slow]
        self.can_change = bool(self._quick or self._slow)

    def is_current(self) -> bool:
        """Return whether nothing has changed."""
        return self.constants_are_current() and _reads(self._slow, self._slow_values)

    def constants_are_current(self) -> bool:
        """Like `is_current`, but quick: it leaves out long arrays, and swapped code."""
        return _reads(self._quick, self._quick_values)

    def _walk(self, roots: Iterable[Any]) -> str:
        content, pending = hashlib.sha256(), deque(roots)
        seen: dict[int, tuple[int, Any]] = {}  # holding each value keeps its id from being reused
        while pending:
            value = pending.popleft()
            if isinstance(value, _SCALARS):
                content.update(f"{value!r};".encode())
            elif id(value) in seen:
                content.update(f"as {seen[id(value)][0]};".encode())
            else:
                if not isinstance(value, tuple | frozenset):  # equal ones may or may not be shared
                    seen[id(value)] = len(seen), value
                parts = list(self._parts(value))
                content.update(f"{type(value).__name__} of {len(parts)};".encode())
                pending += parts
        return content.hexdigest()

    def _parts(self, value: Any) -> Iterable[Any]:
        for kind, names in _WRAPPED.items():
            if isinstance(value, kind):
                return [getattr(value, name) for name in names]
        if isinstance(value, FunctionType | type) and self._is_library(value):
            return (value.__name__,)
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, tuple | frozenset | list | set | dict):
            return self._of_container(value)
        if isinstance(value, np.ndarray):
            self._watch(value.tobytes, value.size)
            entries = value.tolist() if value.dtype.hasobject else _hashed(value)
            return str(value.dtype), value.shape, entries
        return self._of_object(value)

    def _is_library(self, value: Any) -> bool:
        scope = _scope(value)
        name, file = scope.get("__name__", ""), scope.get("__file__")
        is_beside_roots = _package(scope) in self._packages and not _is_our_file(file)
        return is_installed(name, file) and not is_beside_roots

    def _watch(self, reading: Callable[[], Any], size: int = 1) -> None:
        (self._quick if size <= _QUICK else self._slow).append(reading)

    def _of_function(self, function: FunctionType) -> list[Any]:
        code, scope = function.__code__, function.__globals__
        self._slow.append(functools.partial(getattr, function, "__code__"))  # autoreload swaps it
        self.attributes.update(attributes_in(code))
        values = [self._entry(scope, name) for name in names_in(code, "LOAD_GLOBAL")]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable without a value yet
                values.append(cell.cell_contents)
                self._watch(functools.partial(getattr, cell, "cell_contents"))
        # Of a module, only the attributes that the function names matter.
        modules = [*values, *map(sys.modules.get, names_in(code, "IMPORT_NAME"))]
        for module in modules:
            if isinstance(module, ModuleType) and not self._is_library(module):
                named = [name for name in attributes_in(code) if name in vars(module)]
                more = [self._entry(vars(module), name) for name in named]
                modules += [each for each in more if not any(each is m for m in modules)]
                values += more
        return [code, function.__defaults__, function.__kwdefaults__, *values]

    def _entry(self, scope: dict[str, Any], name: str) -> Any:
        value = scope.get(name)
        is_fixed = isinstance(value, ModuleType | type) and self._is_library(value)
        if name in scope and not is_fixed:
            self._watch(functools.partial(scope.get, name))
        return value

    def _of_class(self, cls: type) -> list[Any]:
        self._watch(functools.partial(operator.eq, vars(cls), dict(vars(cls))))
        named = [
            (name, value)
            for name, value in vars(cls).items()
            if not name.startswith("__") or isinstance(value, FunctionType)
        ]
        return [cls.__name__, cls.__bases__, *named]

    def _of_container(self, container: Any) -> Iterable[Any]:
        if isinstance(container, list | set | dict) and not isinstance(container, Frozen):
            self._watch(container.copy, len(container))
        if isinstance(container, set | frozenset):
            return sorted(container, key=repr)
        if isinstance(container, dict):
            return container.items()
        return *getattr(container, "_fields", ()), *container

    def _of_object(self, value: Any) -> Iterable[Any]:
        cls = type(value)
        if isinstance(value, BaseModel):  # its fields, and not what it has cached
            return cls, *((name, getattr(value, name)) for name in cls.model_fields)
        if not self._is_library(cls) or isinstance(value, SimpleNamespace | Namespace):
            slots = [getattr(value, name, None) for name in getattr(cls, "__slots__", ())]
            return cls, getattr(value, "__dict__", None), *slots
        if isinstance(value, ModuleType | np.ufunc | BuiltinFunctionType):
            return (value.__name__,)
        if not hasattr(value, "__dict__"):  # such as a range, a dtype or a generator
            return (repr(value).partition(" at 0x")[0],)
        if "__wrapped__" in vars(value):  # a function that was compiled, or given a cache
            held = gc.get_referents(value) if isinstance(value, _CACHED) else ()
            cached = [each for each in held if each is not vars(value)]
            return value.__wrapped__, *(cached if self._inside_libraries else ())
        if not self._inside_libraries or _package(_scope(cls)) in sys.stdlib_module_names:
            return ()  # such as a logger or a file
        if is_tensor(value):
            return (_hashed(value.detach().cpu().to_dense().double().numpy()),)
        return (vars(value),)


def _scope(value: Any) -> dict[str, Any]:
    """Return the globals of the module that a function, a class or an object comes from."""
    if isinstance(value, ModuleType):
        return vars(value)
    if isinstance(value, FunctionType):
        return value.__globals__
    return getattr(sys.modules.get(getattr(value, "__module__", "")), "__dict__", {})


def _package(scope: dict[str, Any]) -> str:
    return str(scope.get("__name__")).partition(".")[0]


def _reads(readings: list[Callable[[], Any]], expected: list[Any]) -> bool:
    try:
        return list(map(operator.call, readings)) == expected
    except Exception:  # only values that are no longer the same object are compared at all
        return False


def _hashed(array: Any) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()
