"""Decide which env a trainer's policy acts on: the one that it names, or that it trained on."""

from typing import Any, NamedTuple

from planners import Policy
from planners.errors import HasMemoryError
from planners.policies.real import model_inside
from planners.policies.wrappers import view_of
from qenvs import InputError, Model, QueueingEnv
from qenvs.compiled.snapshot import is_ours
from qenvs.errors import shorten
from qstudy.running.trainers import layers
from qstudy.running.trainers.watch import Watch

NAME_THE_ENV = (
    "Say which env the policy acts on, with `return env, policy` and `report(steps, policy, env)`. "
    "For the model's own observations, that is make_env()."
)


class Acting(NamedTuple):
    """A policy, the env that it acts on, and what was assumed to find that."""

    env: Any
    policy: Any
    assumption: str | None = None


def acting(given: Any, named: Any, watch: Watch, model: Model) -> Acting:
    """Return a policy with its env. `given` may be a pair of the two, in either order."""
    if isinstance(given, tuple | list) and len(given) == 2 and any(map(layers.is_env, given)):
        named, given = given if layers.is_env(given[0]) else given[::-1]
    if isinstance(given, type) and issubclass(given, Policy):
        given = given(model)
    if isinstance(given, type) or not (callable(given) or hasattr(given, "predict")):
        raise InputError(
            f"{shorten(given)} is no policy. Give a function of the observation, a PyTorch module "
            "or a model with predict(), alone or as the pair `env, policy`."
        )
    if named is None:
        found = _inferred(given, watch, model)
    elif layers.is_env(named):
        found = Acting(_local(named, watch, model), given)
    else:
        raise InputError(f"env = {shorten(named)} is no env. {NAME_THE_ENV}")
    if _model_of(found.env) != model:
        raise InputError(
            f"The policy's env holds another model than the study's problem. {NAME_THE_ENV}"
        )
    return found


def _model_of(env: Any) -> Model:
    try:
        return view_of(env).model
    except HasMemoryError:
        return model_inside(env)


def _local(env: Any, watch: Watch, model: Model) -> Any:
    """Wrappers that have memory are left around their remote copies, to be refused as such."""
    local = layers.with_model_for_remote(env, model)
    if local is env:
        return env
    _refuse_wrappers_elsewhere(watch)
    try:
        view_of(local)
    except HasMemoryError:
        return env
    return local


def _refuse_wrappers_elsewhere(watch: Watch) -> None:
    if names := watch.wrappers_elsewhere:
        raise InputError(
            f"It trained through {', '.join(names)} in another process, where a policy cannot be "
            f"judged. Wrap one env alike in the trainer itself. {NAME_THE_ENV}"
        )


def _inferred(policy: Any, watch: Watch, model: Model) -> Acting:
    bare = QueueingEnv(model)
    if isinstance(policy, Policy) and is_ours(getattr(policy.probabilities, "__func__", None)):
        return Acting(bare, policy)  # a planner's policy reads the model's own observations
    own = getattr(policy, "get_env", lambda: None)()  # as in Stable-Baselines3
    if own is None:
        _refuse_wrappers_elsewhere(watch)
    envs = [_local(each, watch, model) for each in (_outermost(watch) if own is None else [own])]
    doubtful = [each for each in envs if not layers.is_plain(each)]
    changing = [each for each in doubtful if _has_view(each) or not layers.acts_plain(each, model)]
    if not changing:
        said = (
            f"It is judged without {_names(doubtful)}, which left observations and actions alone "
            f"in a trial run. {NAME_THE_ENV}"
        )
        return Acting(bare, policy, said if doubtful else None)
    env = _the_one(changing, model)
    said = f"It is judged through {_names([env])}, which the trainer put around its env. "
    return Acting(env, policy, said + NAME_THE_ENV if own is None else None)


def _outermost(watch: Watch) -> list[Any]:
    made = [env for of_class in watch.made.values() for env in of_class]
    held = {id(layer) for env in made for layer in layers.inside(env)}
    return [env for env in made if id(env) not in held]


def _has_view(env: Any) -> bool:
    try:
        return bool(view_of(env).names())
    except InputError:
        return False


def _the_one(envs: list[Any], model: Model) -> Any:
    """An env that was never stepped only counts if no other was."""
    stepped = [
        env for env in envs if any(vars(each).get("_kernel") for each in layers.inside(env))
    ] or envs
    if len(stepped) > 1 and not layers.act_alike(stepped, model):
        raise InputError(
            f"The trainer has several envs that differ, in {_names(stepped)}. {NAME_THE_ENV}"
        )
    try:
        _model_of(stepped[-1])
    except InputError as error:
        raise InputError(
            f"It trained through {_names(stepped)}, which cannot be applied. {error} {NAME_THE_ENV}"
        ) from None
    return stepped[-1]


def _names(envs: list[Any]) -> str:
    return " and ".join(dict.fromkeys(map(layers.names_of, envs)))
