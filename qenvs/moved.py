"""Keep modules that have moved importable under their old names, which pickles and scripts hold."""

import importlib
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType


def together(old: str, new: str, names: str) -> dict[str, str]:
    """Return the entries for modules that went from one folder to another."""
    return {f"{old}.{name}".lstrip("."): f"{new}.{name}" for name in names.split()}


MOVED = {
    **together("", "compiled", "batch dynamics jit kernels specialise"),
    **together("fitting", "times", "em fit grid laws likelihood"),
    **together("families", "families.parts", "agent_groups network_instances phases shared"),
}


@dataclass(frozen=True)
class OldNames:
    """An entry for `sys.meta_path`, which makes an old module from those that took its content.

    Attributes:
        package: The package that the names are relative to.
        moved: For each old name the new one, or several with spaces between them.
            A name that starts with `qenvs.` is not relative.
    """

    package: str
    moved: dict[str, str]

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != self.package or old not in self.moved:
            return None
        return ModuleSpec(name, self, loader_state=self.moved[old], is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        content: dict[str, object] = {}
        for new in spec.loader_state.split():
            name = new if new.startswith("qenvs.") else f"{self.package}.{new}"
            content |= vars(importlib.import_module(name))
        module = ModuleType(spec.name)
        vars(module).update({name: each for name, each in content.items() if name[:2] != "__"})
        return module

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__all__"] = [name for name in vars(module) if name[0] != "_"]
