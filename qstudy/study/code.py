"""Python that a study names: users' models, policies and trainers, and our optional `agents`."""

import functools
import hashlib
import importlib
import importlib.util
import linecache
import pkgutil
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from planners import Policy
from planners.policies.adapters import as_policy
from qenvs import Model
from qenvs.compiled.snapshot import Snapshot
from qenvs.errors import InputError, shorten, unknown_name
from qstudy.files import read_text
from qstudy.study.imports import (
    imported_names,
    note_as_loaded,
    put_back,
    unload_edited,
    users_modules,
    with_parents,
)

MAX_SOURCE_BYTES = 1_000_000


@dataclass(frozen=True)
class Code:
    """A name in a Python file or an installed module.

    A file's text travels with it, so workers need no shared disk and never import the file's
    folder, whose modules might hide ours.

    Attributes:
        place: The file or the module.
        name: The name in it.
        source: The file's text.
        helpers: A digest of the texts of the user's modules that it is or imports, if any.
        constants: A digest of the code and the values that the name leads to.
        data: Likewise, with what is inside other libraries' objects, such as a network's weights.
    """

    place: str
    name: str
    source: str = field(repr=False)
    helpers: str = field(default="", repr=False)
    constants: str = field(default="", repr=False)
    data: str = field(default="", repr=False)

    @classmethod
    def find(cls, reference: str, folder: Path) -> "Code":
        """Run `"file.py:name"`, relative to `folder`, or `"package.module:name"`, as it is now."""
        place, _, name = reference.rpartition(":")
        if not place or not name.isidentifier():
            raise InputError(
                f"{shorten(reference)} must look like 'file.py:Name' or 'module:Name'."
            )
        is_file = place.endswith(".py")
        source = read_text(folder / place, max_bytes=MAX_SOURCE_BYTES) if is_file else ""
        found, helpers = _run(place, name, source)
        data = Snapshot(found, inside_libraries=True).digest
        code = cls(place, name, source, helpers, Snapshot(found).digest, data)
        _LOADED[code] = found, code.constants
        return code

    @property
    def digest(self) -> str:
        """Changes whenever the code does, or a module that it imports, or a value that it reads."""
        return _digest(f"{self.name}\n{self.source}\n{self.helpers}\n{self.data}")

    @property
    def digest_of_text(self) -> str | None:
        """What stored runs were first kept under. That is enough only for a file on its own."""
        is_alone = self.place.endswith(".py") and not self.helpers
        return _digest(f"{self.name}\n{self.source}") if is_alone else None

    def load(self) -> Any:
        """Return what the name stands for. A worker runs the code, and needs the same modules."""
        if self not in _LOADED:
            forget_files()
            found, helpers = _run(self.place, self.name, self.source)
            if helpers != self.helpers:
                raise differs(self)
            _LOADED[self] = found, Snapshot(found).digest
        return _LOADED[self][0]

    @property
    def is_as_read(self) -> bool:
        """Whether this process, which has loaded the code, got the values that the study read."""
        return _LOADED[self][1] == self.constants

    def policy(self, model: Model, deterministic: bool) -> Policy:
        """Return the policy that the name stands for: a function, or a subclass of `Policy`."""
        found = self.load()
        is_class = isinstance(found, type) and issubclass(found, Policy)
        return as_policy(model, found(model) if is_class else found, deterministic)[1]

    def write_into(self, folder: Path) -> None:
        """Write a file's text under its module's name, for processes that unpickle its classes."""
        if self.source:
            (folder / f"{_module_name(self.source)}.py").write_text(self.source, "utf-8")

    def __str__(self) -> str:
        return f"{self.place}:{self.name}"


_LOADED: dict[Code, tuple[Any, str]] = {}  # what each stands for, and the digest of that


def differs(origin: Code | str) -> InputError:
    """Return the error for code that is no longer what the study read."""
    return InputError(
        f"{origin} is not the same here as when the study was read: a file, or a value that it "
        "reads, differs. Give every worker the same files, set values in those files and not "
        "from a script, and run the study again."
    )


def forget_files() -> None:
    """Make the next use of a file run it again, since what it reads may have changed."""
    _execute.cache_clear()


def _run(place: str, name: str, source: str) -> tuple[Any, str]:
    """Return what a name stands for, by the files on disk, and a digest of the user's modules."""
    is_file = place.endswith(".py")
    modules = users_modules(imported_names(source) if is_file else frozenset(with_parents(place)))
    unloaded = unload_edited(modules)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Overriding environment")  # it ran before
            module = _execute(place, source) if is_file else _import(place)
    except BaseException:
        put_back(unloaded)
        raise
    if not hasattr(module, name):
        own = [each for each, value in vars(module).items() if callable(value)]
        raise unknown_name(f"name in {place}", name, own)
    if unloaded and all(_is_alike(old, sys.modules.get(each)) for each, old in unloaded.items()):
        put_back(unloaded)  # scripts may hold its classes, and have given them baselines
        module = unloaded.get(place, module)
    note_as_loaded(modules)
    texts = [(each, found.text) for each, found in modules.items()]
    return getattr(module, name), _digest(repr(texts)) if texts else ""


def _is_alike(old: ModuleType, new: ModuleType | None) -> bool:
    def content(module: Any) -> str:
        named = {name: value for name, value in vars(module).items() if not name.startswith("__")}
        return Snapshot(named, inside_libraries=True).digest

    return new is not None and content(old) == content(new)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _import(name: str) -> Any:
    try:
        return pkgutil.resolve_name(f"{name}:")
    except Exception as error:
        raise InputError(
            f"Cannot import {shorten(name)}: {error}. To name a file, end it in .py."
        ) from error


def _module_name(source: str) -> str:
    return "study_code_" + _digest(source)[:12]


@functools.cache
def _execute(place: str, source: str) -> ModuleType:
    module = ModuleType(_module_name(source))
    module.__file__ = place
    sys.modules[module.__name__] = module  # pydantic and pickle look classes up there
    linecache.cache[place] = (len(source), None, source.splitlines(keepends=True), place)
    try:
        exec(compile(source, place, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"Running {place} failed: {type(error).__name__}: {error}") from error
    return module


def import_agents() -> Any:
    """Return our `agents` package, even if another module of that name comes first on the path."""
    for needed in ("torch", "stable_baselines3", "sb3_contrib"):
        if importlib.util.find_spec(needed) is None:
            raise InputError(
                f"Training or loading an agent needs {needed}, which is not installed. Run pip "
                'install stable-baselines3 sb3-contrib, or in a clone: pip install ".[agents]"'
            )
    return _our_agents()


def agent_algorithms() -> tuple[str, ...]:
    """Return the names that `agents.train` takes. They are known without PyTorch."""
    return tuple(_our_agents().ALGORITHMS)


def _our_agents() -> Any:
    ours = Path(__file__).resolve().parents[2] / "agents" / "__init__.py"
    loaded = getattr(sys.modules.get("agents"), "__file__", None)
    if loaded is None or Path(loaded).resolve() != ours:
        for name in [name for name in sys.modules if name.partition(".")[0] == "agents"]:
            del sys.modules[name]
        sys.path.insert(0, str(ours.parents[1]))
        try:
            importlib.invalidate_caches()
            importlib.import_module("agents")
        finally:
            sys.path.remove(str(ours.parents[1]))
    return sys.modules["agents"]
