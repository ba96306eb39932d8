"""A study's problems: which model, with which keywords, at which points of a sweep."""

import functools
import itertools
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import qenvs
from qenvs.compiled.snapshot import Snapshot
from qenvs.errors import InputError, shorten, unknown_name
from qstudy.study.code import Code, differs
from qstudy.study.keys import MAX_PROBLEMS, ProblemKeys, Settings
from qstudy.study.syntax import is_key, located, match_keys, match_name

# Keywords that came after a family's release. At these values they leave its runs' keys alone, so
# that stored agents are found again.
_ADDED_KEYWORDS: dict[str, dict[str, Any]] = {
    "qenvs/BufferSizing-v0": {"arrival_rate": None, "capacity": 20},
    "qenvs/CallCenterLoss-v0": {"skill_names": None, "answer_within": None},
    "qenvs/CallCenterQueue-v0": {"skill_names": None, "answer_within": None},
    "qenvs/NetworkScheduling-v0": {"preemptive": True},
    "qenvs/ServiceRateControl-v0": {"level_costs": None},
}
_USERS_TEXT = ("name", "skill_names")  # whose letter case is kept


@dataclass(frozen=True)
class System:
    """All that a worker needs to build a model.

    Attributes:
        origin: A registered id, or a user's class.
        keywords: All the model's keywords, as JSON.
        dynamics: The digest of a user's model, which covers all that its description read.
        code: The digest of a user's class; empty for a built-in one.
    """

    origin: str | Code
    keywords: str
    dynamics: str = ""
    code: str = ""

    @property
    def model(self) -> qenvs.Model:
        """The model. The last one is kept, and with it its tables."""
        return self.model_of(class_of(self.origin))

    def model_of(self, cls: type[qenvs.Model]) -> qenvs.Model:
        """Return the model, in a process that has its class by other means than `origin`."""
        model = _build(cls, self.keywords, self.dynamics)
        if self.dynamics not in ("", model.dynamics.digest):
            raise differs(self.origin)
        return model

    @property
    def identifying_keywords(self) -> str:
        """`keywords`, as the first release that could build this model wrote them."""
        added = {**_ADDED_KEYWORDS.get(str(self.origin), {}), **self.reporting_keywords}.items()
        return json.dumps(
            dict(each for each in json.loads(self.keywords).items() if each not in added)
        )

    @property
    def reporting_keywords(self) -> dict[str, Any]:
        """Those that change what is reported of a policy, and not how it is trained."""
        if "answer_within" not in _ADDED_KEYWORDS.get(str(self.origin), {}):
            return {}
        time = json.loads(self.keywords)["answer_within"]
        return {} if time is None else {"answer_within": time}


@functools.lru_cache(maxsize=1)
def _build(cls: type[qenvs.Model], keywords: str, digest: str) -> qenvs.Model:
    """`digest` is only part of the key: a description may read a file that has changed."""
    return cls(**json.loads(keywords))


@dataclass(frozen=True)
class Problem:
    """One model, and how policies are judged on it.

    Attributes:
        name: Unique in the study.
        group: The name of its `[[problem]]`, which the points of a sweep share.
        point: The swept keywords' values.
        system: The model.
        settings: Its own, laid over the study's.
    """

    name: str
    group: str
    point: dict[str, Any]
    system: System
    settings: Settings


def find_env(name: str) -> str:
    """Return the id for a name such as `qenvs/Polling-v0`, `Polling-v0` or `polling`."""
    ids = qenvs.env_ids()
    if name in ids:
        return name

    def bare(text: str) -> str:
        return text.strip().lower().removeprefix("qenvs/").replace("-", "").replace("_", "")

    fitting = [each for each in ids if bare(name) in (bare(each), bare(each.rpartition("-v")[0]))]
    if len(fitting) != 1:
        raise unknown_name("env id", name if "/" in name else f"qenvs/{name}", ids)
    return fitting[0]


def find_origin(name: str, folder: Path) -> str | Code:
    """Return the id or the user's class that a word on the command line stands for."""
    return Code.find(name, folder) if ":" in name else find_env(name)


def class_of(origin: str | Code) -> type[qenvs.Model]:
    """Return the model class behind an id, or a user's own."""
    found = origin.load() if isinstance(origin, Code) else qenvs.model_class(origin)
    if not (isinstance(found, type) and issubclass(found, qenvs.Model)):
        raise InputError(f"{origin} must be a subclass of qenvs.Model.")
    return found


def make_system(origin: str | Code, keywords: dict[str, Any]) -> System:
    """Check keywords as a person typed them, and fill in the rest."""
    cls = class_of(origin)
    keywords = match_keys(keywords, [*cls.model_fields, "instance"])
    # TOML has no null.
    keywords = {key: None if _is_none(value) else value for key, value in keywords.items()}
    instance = keywords.pop("instance", None)
    instance = None if instance is None else match_name("instance", instance, cls.instances)
    try:
        model = cls(instance, **keywords)
    except InputError as error:
        try:
            model = cls(instance, **{key: _lowered(item, key) for key, item in keywords.items()})
        except InputError:
            raise error from None
    try:
        text = json.dumps(model.keywords)
    except TypeError as error:
        raise InputError(f"The keywords of {origin} must be plain JSON values: {error}.") from None
    if isinstance(origin, Code):
        return System(origin, text, model.dynamics.digest, origin.digest)
    if model.dynamics.is_built_in and cls.__module__.startswith("qenvs."):
        return System(origin, text)
    return System(origin, text, model.dynamics.digest, Snapshot(cls).digest)


def _is_none(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "none"


def _lowered(value: Any, key: str = "") -> Any:
    if key.lower() in _USERS_TEXT:
        return value
    if isinstance(value, dict) and len({each.lower() for each in value}) == len(value):
        return {each.lower(): _lowered(item, each) for each, item in value.items()}
    if isinstance(value, list):
        return [_lowered(item) for item in value]
    return value.lower() if isinstance(value, str) else value


def read_problems(table: Any, defaults: Settings, folder: Path, room: int) -> list[Problem]:
    """Return the problems of one `[[problem]]`: at most `room`, one per point of its sweep."""
    if not isinstance(table, dict):
        raise InputError(f"{shorten(table)} must be a table. Start it with [[problem]].")
    ours = {k: v for k, v in table.items() if any(is_key(k, f) for f in ProblemKeys.model_fields)}
    others = {key: value for key, value in ours.items() if not is_key(key, "criterion")}
    origin = _origin(ProblemKeys.read(others), table, folder)
    cls = class_of(origin)
    if "criterion" in cls.model_fields:  # such a model's studies are older than the setting
        ours = others
    keys = ProblemKeys.read(ours)
    for clash in sorted(keys.model_fields_set & set(cls.model_fields) - set(keys.keywords)):
        raise InputError(
            f"{clash} is both a key of a problem and a keyword of {origin}. Give the model's "
            f"as keywords.{clash}."
        )
    known = [*cls.model_fields, "instance"]
    rest = {key: value for key, value in table.items() if key not in ours}
    keywords = match_keys(rest, {*known, *ProblemKeys.model_fields})
    keywords |= match_keys(keys.keywords, known)
    given = keys.model_fields_set & set(Settings.model_fields)
    settings = defaults.model_copy(update={name: getattr(keys, name) for name in given})
    group = keys.name or str(keywords.get("instance", cls.__name__))
    with located("sweep"):
        points = _points(keys.sweep, known, room)
    problems = []
    for point in points:
        name = f"{group} ({point_in_words(point)})" if point else group
        try:
            system = make_system(origin, keywords | point)
        except InputError as error:
            raise InputError(f"at {point_in_words(point)}: {error}" if point else error) from None
        problems.append(Problem(name, group, point, system, settings))
    return problems


def _origin(keys: ProblemKeys, table: dict[str, Any], folder: Path) -> str | Code:
    if keys.env is not None and keys.model is None:
        return find_env(keys.env)
    if keys.model is not None and keys.env is None:
        return Code.find(keys.model, folder)
    raise InputError(
        'Give either env, such as "qenvs/Polling-v0", or model, such as "file.py:Class". '
        f"The keys here are {shorten(list(table), 200)}."
    )


def _points(sweep: Any, known: list[str], room: int) -> list[dict[str, Any]]:
    """A table of lists is a grid; a list of tables names the points one by one."""
    if sweep is None:
        _check_room(1, room)
        return [{}]
    if not sweep or not isinstance(sweep, dict | list):
        raise InputError(f"{shorten(sweep)} must be like sweep.capacity = [10, 20].")
    if isinstance(sweep, list):
        _check_room(len(sweep), room)
        points = [match_keys(point, known) for point in sweep]
        if not points[0] or any(point.keys() != points[0].keys() for point in points):
            raise InputError("Every point must set the same keywords.")
        return [{key: point[key] for key in points[0]} for point in points]
    axes = match_keys(sweep, known)
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"{key} = {shorten(values)} must be a list of the values to try.")
    _check_room(math.prod(map(len, axes.values())), room)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _check_room(count: int, room: int) -> None:
    if count > room:
        raise InputError(
            f"{count:,} more points take the study past its limit of {MAX_PROBLEMS:,} problems. "
            "Split it into several studies."
        )


def point_in_words(point: dict[str, Any]) -> str:
    """Return a point of a sweep as `key=value` pairs."""
    return ", ".join(f"{key}={value}" for key, value in point.items())
