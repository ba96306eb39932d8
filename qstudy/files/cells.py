"""What one cell says: a number in either decimal convention, a clock time, or nothing."""

import re
import unicodedata

_MISSING = re.compile(
    r"|n/?a|n\.a\.?|-?nan|nat|null|none|nil|missing|<na>|\\n|[-\u2013\u2014?.]+|#+|#n/?a|#[\w/]+[!?]",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?P<sign>[-+])?(?:(?P<days>\d{1,9}) days?,? \+?)?(?P<first>\d{1,9}):(?P<second>[0-5]\d)"
    r"(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?",
    re.ASCII,
)
DATE = r"\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}"
TIME = r"\d{1,2}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp]\.?[Mm]\.?)?(?:Z|[-+]\d\d(?::?\d\d)?)?"
_MOMENT = re.compile(rf"{DATE}(?:,?[ T]{TIME})?|{TIME}", re.ASCII)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style, 1,23,456.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other} ']\d{{3}})+|(?:[{other}]\d\d)+[{other}]\d{{3}})"
    digits = rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[-+]?{digits}(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def tidy(cell: str) -> str:
    """Trim a cell, and turn typographic spaces and signs and full-width digits into plain ones."""
    if not cell.isascii():
        # Only these: NFKC on the whole cell would turn 10 squared into 102.
        wide = re.sub(r"[\uff01-\uff5e\s]", lambda c: unicodedata.normalize("NFKC", c[0]), cell)
        cell = unicodedata.normalize("NFC", wide).replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip(" \t\n\0\u200b\u200e\u200f")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, a word such as NA, or a spreadsheet's error such as #DIV/0!."""
    return not cell[:1].isdigit() and _MISSING.fullmatch(cell) is not None


def starts_as_number(cell: str) -> bool:
    """Whether a cell looks like a value (a number, a time, a date) and not like a name."""
    return re.match(r"[-+~<>]? ?([.,]?\d|inf(inity)?$|\u221e)", cell, re.IGNORECASE) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is one number, in either convention, or one clock time."""
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _CLOCK))


def is_moment(cell: str) -> bool:
    """Whether a cell has the form of a date, a time of day, or both."""
    return _MOMENT.fullmatch(cell) is not None


def key_of(name: str) -> str:
    """Return a name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell with this decimal mark, or None if it does not hold one."""
    if cell.isascii() and cell.replace(decimal, "", 1).isdigit():  # most cells, and much faster
        return float(cell.replace(",", "."))
    return float(cell.translate(_TO_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(cell) else None


def clock_seconds(cell: str, two_parts: str) -> float | None:
    """Return the seconds in a time such as 0:03:25, reading 3:25 as `"m:s"` or `"h:m"`."""
    match = _CLOCK.fullmatch(cell)
    if match is None:
        return None
    time = 60 * int(match["first"]) + int(match["second"])
    if match["third"] or (two_parts == "h:m" and not match["fraction"]):
        time = 60 * time + int(match["third"] or 0)
    seconds = time + float((match["fraction"] or "0").replace(",", "."))
    sign = -1 if match["sign"] == "-" else 1
    # Python and pandas write minus five seconds as "-1 days +23:59:55".
    return sign * 86400 * int(match["days"]) + seconds if match["days"] else sign * seconds
