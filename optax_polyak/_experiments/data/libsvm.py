"""LIBSVM files as users have them, tidied and checked for scikit-learn's reader."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from optax_polyak._experiments.errors import InputError

MAX_INDEX = 1_000_000_000
_MAX_VALUE = 1e100  # squares and their sums must fit in float64
_FORMAT = "each line must read `label index:value index:value ...`"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {  # UTF-32's marks first: one of them starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fixed-width writers pad a value. One that is missing must not take the next index.
_PADDING = re.compile(r":[ \t]+(?=[^\s:]+(?:\s|$))")
_PAIR = re.compile(r"(\d+):([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)", re.ASCII)


class Table(NamedTuple):
    features: sparse.csr_matrix
    labels: list[str]
    line_numbers: list[int]


def _lines(path: Path) -> Iterator[str]:
    """Tells the compression and the encoding from the bytes, not from the name."""
    with path.open("rb") as raw:
        head = raw.peek(8)
        if head.startswith(b"PK\x03\x04"):
            raise InputError(f"{path} is a zip archive or a spreadsheet: {_FORMAT}.")
        opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), None)
        stream = opener(raw) if opener else raw
        head = stream.peek(4)[:4]
        encoding = next((e for m, e in _MARKS.items() if head.startswith(m)), "utf-8")
        if encoding == "utf-8" and b"\0" in head[:2]:
            encoding = "utf-16-le" if head[0] else "utf-16-be"
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield from text


def _explain(token: str) -> str:
    value = token.partition(":")[2].lower().lstrip("+-")
    if value in ("nan", "inf", "infinity"):
        return f"{token!r} is NaN or infinite: fill in or drop the value"
    return f"{token[:40]!r} is malformed: {_FORMAT}, with whole indices of 0 or more"


def _tidy(tokens: list[str], is_first: bool) -> str:
    """One row's features in order. The ValueError says what is wrong with them."""
    label, *pairs = tokens
    if re.fullmatch(r"\d+(,\d+)+,?", label, re.ASCII) and any(
        ":" in pair for pair in pairs
    ):
        raise ValueError(
            f"{label[:40]!r} is several labels, as in a multi-label file, or has a decimal "
            "comma: keep one label for each row"
        )
    if is_first and 1 <= len(pairs) <= 2 and all(token.isdecimal() for token in tokens):
        raise ValueError(
            "this looks like a header that counts the rows and features: delete it. If the "
            f"file is a table, {_FORMAT}"
        )
    if re.search("[,;]", label) or (pairs and not any(":" in pair for pair in pairs)):
        raise ValueError(
            f"this looks like a CSV or a table, but {_FORMAT}; convert it with "
            "sklearn.datasets.dump_svmlight_file"
        )
    if ":" in label:
        raise ValueError(f"the label is missing: {_FORMAT}")
    row = {}
    for pair in pairs[bool(pairs) and pairs[0].startswith("qid:") :]:
        if not (match := _PAIR.fullmatch(pair)):
            raise ValueError(_explain(pair))
        digits = match[1].lstrip("0") or "0"
        if len(digits) > 18 or (index := int(digits)) > MAX_INDEX:
            raise ValueError(
                f"the feature index {digits[:40]} is over the limit of {MAX_INDEX:,}: "
                "renumber the features"
            )
        if index in row:
            raise ValueError(f"the feature index {index} appears twice: keep one")
        if abs(float(match[2])) > _MAX_VALUE:
            raise ValueError(f"{pair[:40]!r} is beyond {_MAX_VALUE:g}: rescale the feature")
        row[index] = f"{index}:{match[2]}"
    return " ".join(row[index] for index in sorted(row))


def read_table(path: Path) -> Table:
    """The file's rows, with their labels as written."""
    tidy, labels, line_numbers = io.BytesIO(), [], []
    try:
        for number, line in enumerate(_lines(path), 1):
            line = line.partition("#")[0].replace("\N{MINUS SIGN}", "-")
            line = _PADDING.sub(":", line)
            if tokens := line.strip("\ufeff\x1a").split():
                try:
                    tidy.write(f"0 {_tidy(tokens, not tidy.tell())}\n".encode())
                except ValueError as error:
                    raise InputError(f"{path}, line {number}: {error}.") from None
                labels.append(tokens[0])
                line_numbers.append(number)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be read ({cause}): check the name, and that it is complete."
        ) from error
    if not labels:
        raise InputError(f"{path} is empty: {_FORMAT}.")
    tidy.seek(0)
    features = load_svmlight_file(tidy)[0]
    features.eliminate_zeros()
    if not features.nnz:
        raise InputError(f"{path} has labels but no non-zero features: {_FORMAT}.")
    return Table(features, labels, line_numbers)


def _label_value(label: str) -> tuple[float, str]:
    """Numbers compare by value, so that "+1" is "1.0"; words compare after them."""
    try:
        return float(label), ""
    except ValueError:
        return math.inf, label


def read_binary(path: Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Features and labels of ±1, where +1 is the larger of the file's two labels."""
    table = read_table(path)
    values = [_label_value(label) for label in table.labels]
    classes: dict[tuple[float, str], str] = {}
    for value, label, number in zip(values, *table[1:], strict=True):
        if not (value[1] or math.isfinite(value[0])):
            raise InputError(
                f"{path}, line {number}: the label is NaN or infinite: drop the row."
            )
        classes.setdefault(value, f"{label[:20]!r} on line {number}")
        if len(classes) > 2:
            raise InputError(
                f"{path}, line {number}: more than two classes "
                f"({', '.join(classes.values())}): relabel the rows into two classes."
            )
    if len(classes) < 2:
        raise InputError(
            f"{path} has only one class ({table.labels[0][:20]!r}): the logistic loss "
            "needs rows of two classes."
        )
    positive = max(classes)
    return table.features, np.array([1.0 if v == positive else -1.0 for v in values])
