"""The keys of a study file's tables, with their types and limits."""

import re
import unicodedata
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from planners.exact.units import UNITS, Criterion
from qenvs.errors import InputError, shorten
from qenvs.keywords import MAX_NAME, explain
from qstudy.study.syntax import match_keys, match_name

STUDY_VERSION = 1
MAX_PROBLEMS = 1000  # counting each point of a sweep
MAX_SEEDS = 1000
MAX_RUNS = 100_000


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _printable(name: str) -> str:
    name = unicodedata.normalize("NFC", " ".join(name.split()))
    if re.search(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", name):
        raise InputError(f"{shorten(name)} holds a control character. Remove it.")
    return name


def _distinct(values: list[Any]) -> list[Any]:
    if len(set(values)) < len(values):
        raise InputError(f"{shorten(values)} has an entry twice. Give each once.")
    return values


def _evaluation(value: Any) -> str:
    return match_name("evaluation", value, ("auto", "exact", "simulate"))


def _criterion(value: Any) -> str:
    return match_name("criterion", value, UNITS)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Whole = Annotated[int, BeforeValidator(_whole)]
Name = Annotated[str, Field(max_length=MAX_NAME), AfterValidator(_printable)]
Names = Annotated[list[str], BeforeValidator(_listed), AfterValidator(_distinct)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Seeds = Annotated[list[Seed], Field(min_length=1, max_length=MAX_SEEDS), AfterValidator(_distinct)]


class Keys(BaseModel):
    """A table whose keys may come in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    @classmethod
    def read(cls, table: Any) -> Self:
        """Check a table, and word what is wrong with it."""
        try:
            return cls(**match_keys(table, cls.model_fields))
        except ValidationError as error:
            raise explain(error, list(cls.model_fields)) from None


class Settings(Keys):
    """How problems are judged. The top of a study sets them for all, and a problem for itself."""

    baselines: Names | None = None
    evaluation: Annotated[Literal["auto", "exact", "simulate"], BeforeValidator(_evaluation)] = (
        "auto"
    )
    criterion: Annotated[Criterion, BeforeValidator(_criterion)] = "average"
    check_truncation: bool = False
    simulation_steps: Annotated[Whole, Field(ge=10_000, le=10**12)] = 2_000_000
    simulation_paths: Annotated[Whole, Field(ge=1, le=1024)] = 8
    simulation_seed: Seed = 0
    control_variate: bool = True


class StudyKeys(Settings):
    """The top of a study."""

    version: Whole = STUDY_VERSION
    title: Annotated[str, Field(max_length=200), AfterValidator(_printable)] | None = None
    description: Annotated[str, Field(max_length=10_000)] = ""
    problem: Any = None
    agent: Any = None


class ProblemKeys(Settings):
    """What a `[[problem]]` holds besides its model's keywords."""

    name: Name | None = None
    env: str | None = None
    model: str | None = None
    sweep: Any = None
    keywords: dict[str, Any] = Field(default_factory=dict)


class AgentKeys(Keys):
    """An `[[agent]]`."""

    name: Name | None = None
    problems: Annotated[Names, Field(min_length=1)] | None = None
    algorithm: str | None = None
    steps: Annotated[Whole, Field(ge=1, le=10**12)] | None = None
    seeds: Seeds = Field(default_factory=lambda: [0])
    curve_points: Annotated[Whole, Field(ge=0, le=1000)] = 10
    variance_reduction: bool = False
    clone: str | None = None
    start: str | None = None
    hyperparameters: dict[str, Any] = Field(default_factory=dict)
    file: str | None = None
    normalizer: str | None = None
    function: str | None = None
    trainer: str | None = None
    deterministic: bool = True


class _SearchKeys(Keys):
    iterations: Annotated[Whole, Field(ge=1, le=10**6)] = 50


class IterationKeys(_SearchKeys):
    """The hyperparameters of `iterate_rates`."""

    load_dependent: bool = False


class DescentKeys(_SearchKeys):
    """The hyperparameters of `descend_rates`."""

    step_size: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
