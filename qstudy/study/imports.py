"""The user's own modules that some code imports, and whether this process has them up to date."""

import ast
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from weakref import WeakKeyDictionary

from qenvs.compiled.snapshot import LOADED_AT, is_installed

_SLACK = 600  # seconds that a process may have run before it loaded this library
_TEXTS: "WeakKeyDictionary[ModuleType, bytes]" = WeakKeyDictionary()  # that each was loaded from


@dataclass(frozen=True)
class Module:
    """A user's module as it is on disk."""

    file: Path
    text: bytes
    imports: frozenset[str]


def imported_names(source: str | bytes, package: str = "") -> frozenset[str]:
    """Return every name in the source's import statements that may be a module."""
    names = set()
    with suppress(SyntaxError, ValueError, ImportError):  # running it will say what is wrong
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names |= {f"{base}.{alias.name}" for alias in node.names}
    return frozenset(parent for name in names for parent in with_parents(name))


def with_parents(name: str) -> Iterator[str]:
    """Yield a module's name, and those of the packages that it is in."""
    while name:
        yield name
        name = name.rpartition(".")[0]


def users_modules(names: frozenset[str]) -> dict[str, Module]:
    """Return those of the modules that are not installed, with those that they import in turn."""
    importlib.invalidate_caches()
    found, seen, pending = {}, set(names), sorted(names)
    for name in pending:
        if file := _file_of(name):
            text = file.read_bytes()
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            found[name] = Module(file, text, imported_names(text, package))
            pending += sorted(found[name].imports - seen)
            seen |= found[name].imports
    return dict(sorted(found.items()))


def _file_of(name: str) -> Path | None:
    """Find a module without running it or its packages."""
    path = None
    for part in reversed(list(with_parents(name))):
        spec = getattr(sys.modules.get(part), "__spec__", None)
        spec = spec or importlib.machinery.PathFinder.find_spec(part, path)
        if spec is None or part in ("__main__", "qstudy") or is_installed(part, spec.origin):
            return None
        path = list(spec.submodule_search_locations or [])
    origin = Path(spec.origin or "") if spec else Path()
    return origin if origin.suffix == ".py" and origin.is_file() else None


def unload_edited(modules: dict[str, Module]) -> dict[str, ModuleType]:
    """Unload, and return, the modules whose files may have changed, and those that import them."""
    stale = {name for name, module in modules.items() if _may_be_stale(name, module)}
    for name in stale:  # Python trusts its bytecode if size and time agree, to the second
        with suppress(OSError):
            os.remove(importlib.util.cache_from_source(str(modules[name].file)))
    while more := {
        name
        for name, module in modules.items()
        if name not in stale and stale & {*module.imports, *with_parents(name)}
    }:
        stale |= more
    unloaded = {name: sys.modules.pop(name) for name in stale if name in sys.modules}
    for name in unloaded:  # or `from package import module` would still find it
        package, _, child = name.rpartition(".")
        if package in sys.modules:
            vars(sys.modules[package]).pop(child, None)
    return unloaded


def _may_be_stale(name: str, module: Module) -> bool:
    if (loaded := sys.modules.get(name)) is None:
        return False
    if loaded in _TEXTS:
        return _TEXTS[loaded] != module.text
    return module.file.stat().st_mtime >= LOADED_AT - _SLACK


def put_back(unloaded: dict[str, ModuleType]) -> None:
    """Undo `unload_edited`."""
    sys.modules.update(unloaded)
    for name, module in unloaded.items():
        package, _, child = name.rpartition(".")
        if package in sys.modules:
            setattr(sys.modules[package], child, module)


def note_as_loaded(modules: dict[str, Module]) -> None:
    """Remember that this process now runs these texts."""
    for name in modules.keys() & sys.modules.keys():
        _TEXTS[sys.modules[name]] = modules[name].text
