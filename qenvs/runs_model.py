"""What the env and the vector env share: each runs its model as that is now."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from qenvs.compiled.dynamics import Dynamics
from qenvs.description import State
from qenvs.errors import InputError, shorten
from qenvs.model import Model, watch
from qenvs.starts import refuse_unreachable

# While planners ask a policy about a state, this collects the masks that it reads from envs.
MASKS_READ: ContextVar[list[Any] | None] = ContextVar("masks_read", default=None)


def noted(masks: Any) -> Any:
    """Return an env's masks, and add them to `MASKS_READ`."""
    if (read := MASKS_READ.get()) is not None:
        read.append(masks.copy())
    return masks


class RunsModel:
    """Holds a model, and notices when it is replaced, or when a constant that it reads changes."""

    # Pickles of early releases hold none of these.
    _kernel: Any = None  # compiled at the first step
    _is_current: Callable[[], bool] | None = None
    _interface: Any = None  # the observation's names, and the action space
    _extent: Any = None  # the bounds and the start of the dynamics that ran last

    @property
    def model(self) -> Model:
        """The model. Another one with the same components and actions may take its place."""
        return self._model

    @model.setter
    def model(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model = {shorten(model)}: give an instance of qenvs.Model.")
        self._fit(model.dynamics)
        if hasattr(self, "_model"):
            self._renew_spaces(model.dynamics)
        self._model, self._kernel = model, None

    def _renew_spaces(self, dynamics: Dynamics) -> None:
        raise NotImplementedError

    def _fit(self, dynamics: Dynamics) -> None:
        interface = dynamics.observation_names, dynamics.action_space()
        if self._interface not in (None, interface):
            raise InputError(
                f"The env has {shorten(self._interface, 200)}, but its model would have "
                f"{shorten(interface, 200)}. Make a new env for that model."
            )
        self._extent = self._extent or _extent_of(dynamics)
        self._interface = interface

    def _is_behind(self) -> bool:
        return self._kernel is None or not (self._is_current is None or self._is_current())

    def _catch_up(self, states: State) -> Dynamics:
        """Return the model's dynamics, once sure that they can go on from `states`."""
        dynamics = self.model.dynamics
        self._fit(dynamics)
        if self._extent != _extent_of(dynamics):
            try:
                refuse_unreachable(self.model, dynamics.states(states[:, : dynamics.observed]))
            except InputError as error:
                raise InputError(f"The env's model has changed, so reset it. {error}") from None
        self._extent, self._is_current = _extent_of(dynamics), watch(self.model)
        return dynamics

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kernel": None, "_is_current": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, "_model" if name == "model" else name, value)  # as early releases had it


def _extent_of(dynamics: Dynamics) -> Any:
    return dynamics.highs.tolist(), dynamics.start.tolist()
