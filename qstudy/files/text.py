"""From a file to text: the size limit, the encoding and the line ends."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from pathlib import Path

from qenvs.errors import InputError, shorten

MAX_BYTES = 100_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_NOT_TEXT = {
    ZIP: "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind, or one with a password",
    _GZIP: "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
}
_SAMPLE = 100_000


def read_text(path: str | Path, *, max_bytes: int = MAX_BYTES, encoding: str | None = None) -> str:
    """Return the text of a file, with plain line ends and no byte-order mark.

    Args:
        path: The file.
        max_bytes: A larger file is refused before it is read.
        encoding: The name of its encoding. By default UTF-8, UTF-16 and UTF-32 are recognised, and
            anything else is read as the likeliest legacy code page, with a warning.

    Raises:
        InputError: If the file is missing, too large or not text.
    """
    return decode(read_bytes(Path(path), max_bytes), path, encoding)


def decode(data: bytes, path: str | Path, encoding: str | None) -> str:
    """Return the text in a file's content, as `read_text` does."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}, not text. Save or unpack it as a plain text file.")
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, path)
    except LookupError:
        raise InputError(f"Unknown encoding {shorten(encoding)}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not valid {encoding}: {error}. Save it as UTF-8.") from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:_SAMPLE])) > min(len(text), _SAMPLE) / 50:
        raise InputError(f"{path} holds binary data, not text. Save it as a plain text file.")
    # Files that were joined end to end have marks in the middle too.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's content, or refuse a file that is too large before reading it."""
    try:
        if path.stat().st_size <= max_bytes:
            with path.open("rb") as file:
                data = file.read(max_bytes + 1)  # a pipe does not know its size
            if len(data) <= max_bytes:
                return data
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes. Use a smaller file.")


def unpacked(data: bytes, path: str | Path, max_bytes: int) -> bytes:
    """Return a file's content without its gzip compression, if it has any."""
    if not data.startswith(_GZIP):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}. Copy it again.") from None
    check_unpacked_size(len(data), path, max_bytes)
    return data


def check_unpacked_size(size: int, path: str | Path, max_bytes: int) -> None:
    """Refuse a packed file that holds more than a plain one may."""
    if size > max_bytes:
        raise InputError(
            f"{path} unpacks to more than the limit of {max_bytes:,} bytes. Use a smaller file."
        )


def _marked_encoding(data: bytes) -> str | None:
    """Recognise a byte-order mark, or UTF-16 by the zero in every other byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(data: bytes, path: str | Path) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        first = error.start
    sample = data[data.rfind(b"\n", 0, first) + 1 : first + _SAMPLE].rsplit(b"\n", 1)[0]
    mostly_utf8 = len(data.decode("utf-8", "ignore").encode()) - len(data.decode("ascii", "ignore"))
    encoding = "utf-8" if mostly_utf8 > 0.8 * _high_bytes(data) else _code_page(sample)
    line = data.count(b"\n", 0, first) + 1
    warnings.warn(
        f"{path}, line {line} is not valid UTF-8; the file was read as {encoding}. If names look "
        "wrong, save it as UTF-8 or set the encoding.",
        stacklevel=4,
    )
    return data.decode(encoding, "replace")


def _high_bytes(data: bytes) -> int:
    return len(data.translate(None, bytes(range(128))))


def _code_page(sample: bytes) -> str:
    # Accents amid ASCII letters give a detector too little to go on; other scripts come in runs.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if in_runs <= _high_bytes(sample) / 2:
        return "cp1252"
    from charset_normalizer import from_bytes

    common = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
    best = from_bytes(sample, cp_isolation=common).best()
    return best.encoding if best else "cp1252"
