"""Solutions on disk: a NumPy archive with a JSON header, and no pickle.

The file holds observations and actions as the env shows them, and the values of the posts. So it
does not depend on how tables number their states, and loading can certify it afresh.
"""

import json
import os
import zipfile
import zlib
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from planners.exact.criteria import floor_of
from planners.exact.iteration import Iteration
from planners.exact.solution import Solution, is_certified
from planners.exact.tables import Tables, tables_of
from planners.policies.policy import named
from planners.policies.table import TablePolicy, split_actions
from planners.policies.wrappers import EnvLike, model_of
from qenvs import InputError, Model
from qenvs.atomic import atomic_file
from qenvs.errors import shorten

FORMAT, VERSION = "queueing-envs solution", 1
_FIELDS = ("cost", "n_states", "overflow_probability", "average_cost", "criterion", "discount")
_MOST_HEADER_BYTES = 2**28
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, MemoryError)


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a solution to `path`, by convention a `.npz` file. Only a solution is overwritten."""
    path, model = Path(path), solution.model
    if path.exists() and path.stat().st_size:
        try:
            _read_header(path)
        except InputError:
            raise InputError(f"{path} holds something else. Choose another path.") from None
    tables = tables_of(model)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "model": model.dynamics.name,
        "keywords": model.keywords,
        "bounds": solution.bounds,
        "neglect": solution.neglect,
        "history": list(map(astuple, solution.history)),
        **{name: getattr(solution, name) for name in _FIELDS},
    }
    with atomic_file(path) as file:
        np.savez_compressed(
            file,
            header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
            observations=_narrow(tables.decisions()[:, : tables.observed]),
            actions=_narrow(split_actions(model, solution.policy.actions)),
            values=solution.values,
        )


def load_solution(path: str | os.PathLike[str], env: EnvLike) -> Solution:
    """Return a saved solution, after checking that it is optimal for the model of `env`.

    Raises:
        InputError: If the file is damaged, or was made for another model.
    """
    path, model = Path(path), model_of(env, or_tabular=True)
    header = _read_header(path)
    try:
        _check_keywords(path, header, model)
        tables = tables_of(model)
        arrays = _read_arrays(path, tables)
        counts = tuple(map(len, model.dynamics.actions))
        actions = np.ravel_multi_index(tuple(arrays["actions"].T), counts).astype(np.uint32)
        solution = Solution(
            policy=named(TablePolicy(model, tables.decision_keys, actions), "optimal"),
            bounds=tuple(header["bounds"]),
            history=tuple(Iteration(*step) for step in header["history"]),
            values=arrays["values"].astype(float),
            floor=floor_of(model, tables, header["criterion"], header["discount"]),
            neglect=header.get("neglect"),
            **{name: header[name] for name in _FIELDS},
        )
        same_states = np.array_equal(
            arrays["observations"], tables.decisions()[:, : tables.observed]
        )
        if same_states and is_certified(solution, tables):
            return solution
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged ({error}). Solve again.") from None
    raise InputError(
        f"{path} is not optimal for this {model.dynamics.name}: the file or the model's code has "
        "changed since it was saved. Solve again."
    )


def _narrow(counts: Any) -> Any:
    return counts.astype(np.min_scalar_type(counts.max()))


def _read_header(path: Path) -> dict[str, Any]:
    try:
        header = json.loads(_read_array(path, "header", _MOST_HEADER_BYTES).tobytes())
        is_ours, is_newer = header["format"] == FORMAT, header["version"] > VERSION
    except _DAMAGE:
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is not a solution, or is damaged. save_solution writes one.")
    if is_newer:
        raise InputError(f"{path} has format version {header['version']}. Upgrade queueing-envs.")
    return header


def _read_array(path: Path, name: str, most_bytes: int) -> Any:
    with zipfile.ZipFile(path) as archive:
        if archive.getinfo(f"{name}.npy").file_size > most_bytes + 1024:
            raise ValueError(f"{name} is larger than the model")
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)


def _read_arrays(path: Path, tables: Tables) -> dict[str, Any]:
    most = 8 * len(tables.radices) * max(len(tables.decision_keys), len(tables.post_keys))
    return {name: _read_array(path, name, most) for name in ("observations", "actions", "values")}


def _check_keywords(path: Path, header: dict[str, Any], model: Model) -> None:
    """Keywords that the file lacks came with a later release; the certificate covers them."""
    ours = json.loads(json.dumps(model.keywords)) | {"model": model.dynamics.name}
    for name, value in ({"model": header["model"]} | header["keywords"]).items():
        if ours.get(name) != value and name != "answer_within":  # that one is only reported
            raise InputError(
                f"{path} was solved with {name} = {shorten(value)}, but the env has "
                f"{shorten(ours.get(name))}. Load it with the env that it was made for."
            )
