"""LIBSVM files as users have them."""

import bz2
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
from scipy import sparse
from tqdm import tqdm

from optax_polyak._experiments.errors import InputError

MAX_INDEX = 1_000_000_000
MAX_BYTES = 500_000_000  # of text; reading takes several times that in memory
_MAX_VALUE = 1e100  # squares and their sums must fit in float64
_CHUNK = 2000  # lines that are converted together
_FORMAT = "each line must read `label index:value index:value ...`"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
# Fixed-width writers pad a value. One that is missing must not take the next index.
_PAIRS = re.compile(rf"(?:\d++:[ \t]*+{_NUMBER}(?:\s++|$))*+", re.ASCII)
# Not a comment, but a row whose label starts with #, as a spreadsheet's errors do.
_HIDDEN_ROW = re.compile(r"#[^\W\d]\S*\s+\d+:")
_REPLACEMENTS = {
    **dict.fromkeys(["\r\n", "\r"], "\n"),
    **dict.fromkeys(["\ufeff", "\x1a", "\N{NO-BREAK SPACE}"], " "),
    "\N{MINUS SIGN}": "-",
}


class Table(NamedTuple):
    features: sparse.csr_matrix
    labels: list[str]


def _bytes(path: Path) -> bytes:
    """Tells the compression from the content, not from the name."""
    too_large = InputError(
        f"{path} holds over {MAX_BYTES // 10**6} MB of text: use a sample of its lines."
    )
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    with path.open("rb") as raw:
        head = raw.peek(8)
        if head.startswith(b"PK\x03\x04"):
            raise InputError(f"{path} is a zip archive or a spreadsheet: {_FORMAT}.")
        opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), None)
        content = (opener(raw) if opener else raw).read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise too_large
    return content


def _lines(path: Path) -> list[str]:
    try:
        decoded = charset_normalizer.from_bytes(_bytes(path)).best()
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be read ({cause}): check the name, and that it is complete."
        ) from error
    if decoded is None:
        raise InputError(f"{path} is not text in any known encoding: save it as UTF-8.")
    text = str(decoded)
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text.split("\n")


def _fault(label: str, pairs: str, is_first: bool) -> str:
    """What is wrong with a row that does not have the format."""
    tokens = pairs.split()
    if re.fullmatch(r"\d+(,\d+)+,?", label, re.ASCII) and ":" in pairs:
        return (
            f"{label[:40]!r} is several labels, as in a multi-label file, or has a decimal "
            "comma: keep one label for each row"
        )
    if is_first and 1 <= len(tokens) <= 2 and all(x.isdecimal() for x in (label, *tokens)):
        return (
            "this looks like a header that counts the rows and features: delete it. If the "
            f"file is a table, {_FORMAT}"
        )
    if re.search("[,;]", label) or (pairs and ":" not in pairs):
        return (
            f"this looks like a CSV or a table, but {_FORMAT}; convert it with "
            "sklearn.datasets.dump_svmlight_file"
        )
    if ":" in label:
        return f"the label is missing: {_FORMAT}"
    token = (_PAIRS.sub("", pairs, count=1).split() or tokens)[0]
    if token.partition(":")[2].lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return f"{token!r} is NaN or infinite: fill in or drop the value"
    return f"{token[:40]!r} is malformed: {_FORMAT}, with whole indices of 0 or more"


def _split(line: str, is_first: bool) -> tuple[str, str]:
    """The label and the pairs. Both are empty for a comment or a blank line."""
    label, pairs, *_ = [*line.split(None, 1), "", ""]
    if label.startswith("#"):
        if _HIDDEN_ROW.match(line.lstrip()):
            raise ValueError(
                f"the label {label[:20]!r} starts with #: relabel or delete the row, or "
                "put a space after the # if the line is a comment"
            )
        return "", ""
    pairs = pairs.partition("#")[0]
    if pairs.startswith("qid:"):
        pairs = re.sub(r"qid:\s*\d+\s*", "", pairs, count=1)
    if ":" in label or "," in label or ";" in label or not _PAIRS.fullmatch(pairs):
        raise ValueError(_fault(label, pairs, is_first))
    return label, pairs


def _matrix(path: Path, rows: dict[int, str]) -> sparse.csr_matrix:
    """From the pairs of each line, by its number."""
    text = " ".join(rows.values()).replace(":", " ").strip()
    indices, values = np.fromstring(text, sep=" ").reshape(-1, 2).T
    ends = np.cumsum([0, *(pairs.count(":") for pairs in rows.values())])

    def refuse(is_bad: np.ndarray, fault: str) -> None:
        if is_bad.any():
            number = [*rows][ends.searchsorted(is_bad.argmax(), "right") - 1]
            raise InputError(f"{path}, line {number}: {fault}.")

    refuse(
        indices > MAX_INDEX, f"an index is over the limit of {MAX_INDEX:,}: renumber them"
    )
    refuse(
        abs(values) > _MAX_VALUE, f"a value is beyond {_MAX_VALUE:g}: rescale the feature"
    )
    matrix = sparse.csr_matrix((values, indices, ends), (len(rows), MAX_INDEX + 1))
    matrix.sort_indices()
    repeats = np.diff(matrix.indices, prepend=-1) == 0
    repeats[ends[ends < len(repeats)]] = False
    refuse(repeats, "a feature's index appears twice: keep one")
    return matrix


def read_table(path: Path, check: Callable[[str, int], None] = lambda *_: None) -> Table:
    """The rows, with their labels as written. `check` gets each label and its line."""
    lines, parts, labels = _lines(path), [], list[str]()
    starts = range(0, len(lines), _CHUNK)
    for start in tqdm(starts, "reading", leave=False, disable=None, delay=1):
        rows = {}
        for number, line in enumerate(lines[start : start + _CHUNK], start + 1):
            try:
                label, pairs = _split(line, not labels)
                if label:
                    check(label, number)
                    rows[number] = pairs
                    labels.append(label)
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
        parts.append(_matrix(path, rows))
    if not labels:
        raise InputError(f"{path} is empty: {_FORMAT}.")
    features = sparse.vstack(parts, "csr")
    if not features.data.any():
        raise InputError(f"{path} has labels but no non-zero features: {_FORMAT}.")
    # As in scikit-learn, indices count from 1 unless there is a 0.
    indices = features.indices - min(features.indices.min(), 1)
    features = sparse.csr_matrix((features.data, indices, features.indptr))
    features.eliminate_zeros()
    return Table(features, labels)


def _label_value(label: str) -> tuple[float, str]:
    """Numbers compare by value, so that "+1" is "1.0"; words compare after them."""
    try:
        return float(label), ""
    except ValueError:
        return math.inf, label


def read_binary(path: Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Features and labels of ±1, where +1 is the larger of the file's two labels."""
    values: dict[str, tuple[float, str]] = {}
    classes: dict[tuple[float, str], str] = {}

    def check(label: str, number: int) -> None:
        if label in values:
            return
        value = values[label] = _label_value(label)
        if not (value[1] or math.isfinite(value[0])):
            raise ValueError("the label is NaN or infinite: drop the row")
        classes.setdefault(value, f"{label[:20]!r} on line {number}")
        if len(classes) > 2:
            raise ValueError(
                f"more than two classes ({', '.join(classes.values())}): relabel the rows "
                "into two classes"
            )

    table = read_table(path, check)
    if len(classes) < 2:
        raise InputError(
            f"{path} has only one class ({table.labels[0][:20]!r}): the logistic loss "
            "needs rows of two classes."
        )
    signs = {label: 1.0 if x == max(classes) else -1.0 for label, x in values.items()}
    return table.features, np.array([signs[label] for label in table.labels])
