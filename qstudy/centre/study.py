"""The commented study that `qenvs model` writes."""

import hashlib
import json
import textwrap
from pathlib import Path
from typing import Any

import qenvs
from qenvs.atomic import atomic_file
from qenvs.errors import InputError
from qstudy.centre.estimates import TypeEstimates
from qstudy.centre.staffing import HANG_UP_COST

MOST_STATES = 1_000_000  # that the study solves without being told to
_SEAL = "# qenvs model replaces this file only while the rest matches this checksum: "
_WIDTH = 100


def check_destination(path: Path) -> None:
    """Refuse a path unless it is free, or holds a study of ours that nobody has edited."""
    if not path.parent.is_dir():
        raise InputError(f"--out is in the folder {path.parent}, which does not exist.")
    if path.exists():
        text = path.read_bytes() if path.is_file() and path.stat().st_size < 10**7 else b""
        if _sealed(text.rpartition(_SEAL.encode())[0]) != text:
            raise InputError(
                f"{path} exists, and is not as qenvs model wrote it. Choose another name with "
                "--out, or remove it."
            )


def write_study(
    path: Path, found: dict[str, Any], types: list[TypeEstimates], keywords: dict[str, Any]
) -> int:
    """Write the study, and return the least number of states that its model has.

    `found` is the command's result so far.
    """
    states = qenvs.CallCenterQueue(**keywords).dynamics.least_states
    unit, period = found["unit"], found["period"]
    description = [
        f"Estimated from {period}. Rates are per {unit}, and times and costs are in {unit}s.",
        *(f"Warning: {each}" for each in found["warnings"]),
    ]
    lines = [
        *_comment(f"Written by qenvs model, from {found['log']}: {period}."),
        *_comment(f"All rates are per {unit}, and all times are in {unit}s."),
        *_comment(f"Run it with: qenvs compare {path.name}"),
        *(line for each in found["notes"] for line in _comment(f"Note: {each}")),
        "",
        "version = 1",
        f"title = {_value(_printable('The call centre in ' + found['log'])[:200])}",
        "# The report shows this text, with any warning on how well the model fits the log.",
        f"description = {_paragraphs(description)}",
        "",
        "[[problem]]",
        'name = "centre"',
        'env = "qenvs/CallCenterQueue-v0"',
        *_keywords(keywords, types, unit),
    ]
    if states > MOST_STATES:
        why = (
            "The model has too many states to solve quickly, so the policies are simulated. For "
            "an exact optimum, join rare types with --merge, or lower capacity and drop this line."
        )
        lines += ["", *_comment(why), 'evaluation = "simulate"']
    lines += ["", "# To train an agent as well:", "# [[agent]]", '# algorithm = "maskable_ppo"']
    with atomic_file(path) as file:
        file.write(_sealed("\n".join([*lines, "# steps = 1_000_000", "", ""]).encode()))
    return states


def _keywords(keywords: dict[str, Any], types: list[TypeEstimates], unit: str) -> list[str]:
    def each_type(words: str) -> str:
        said = (words.format_map(vars(each)) for each in types)
        return "; ".join(said).replace("+- nan", "+- unknown")

    comments = {
        "skill_names": "The types of call. The lists below follow this order.",
        "arrival_rates": f"Calls per {unit}, with standard errors: "
        + each_type("{name} {arrival_rate:.4g} +- {arrival_rate_stderr:.2g}"),
        "patience_rates": "Hang-ups over all the time spent waiting, by answered calls too: "
        + each_type("{name} {patience_rate:.4g} +- {patience_rate_stderr:.2g}"),
        "groups": "A group has a rate for each of its skills, 1 over the mean talk time: "
        + each_type("{name} {service_rate:.4g} +- {service_rate_stderr:.2g}"),
        "holding_costs": f"The costs are choices, and not estimates. A caller's {unit} costs 1, "
        f"waiting or talking. A call that hangs up or is lost costs {HANG_UP_COST} times the "
        "longest mean talk time, so that answering pays. Put in your own, by type if you like.",
        "idling": 'No agent idles while a call waits that it could take. "any" allows reserves.',
        "capacity": "Waiting calls of each type. These limits only keep the model finite, so the "
        "report's share of lost calls should be tiny.",
        "answer_within": f"The service level is the share answered within this many {unit}s.",
    }
    lines = []
    for name, value in keywords.items():
        lines += ["", *_comment(comments[name])] if name in comments else []
        if name == "groups":
            lines += ["groups = [", *(f"    {_value(each)}," for each in value), "]"]
        else:
            lines.append(f"{name} = {_value(value)}")
    return lines


def _value(value: Any) -> str:
    """JSON's numbers, lists and printable strings are TOML too."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _paragraphs(paragraphs: list[str]) -> str:
    """Return a string of several lines. A backslash at a line's end joins it to the next."""
    escaped = (_value(_printable(each)[:900])[1:-1] for each in paragraphs[:10])
    wrapped = (
        textwrap.wrap(e, _WIDTH - 2, break_long_words=False, break_on_hyphens=False)
        for e in escaped
    )
    return '"""\n' + "\n\n".join(" \\\n".join(lines) for lines in wrapped) + '"""'


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)


def _sealed(text: bytes) -> bytes:
    return text + f"{_SEAL}{hashlib.sha256(text).hexdigest()[:16]}\n".encode()
