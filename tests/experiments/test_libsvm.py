"""LIBSVM files as users have them."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_breast_cancer, load_svmlight_file
from sklearn.linear_model import LogisticRegression

from optax_polyak._experiments import problems
from optax_polyak._experiments.data import libsvm
from optax_polyak._experiments.data.libsvm import read_binary
from optax_polyak._experiments.errors import InputError

TEXT = "+1 1:0.5 3:-2\n-1 2:1e1\n1.0\n-1 1:.25 2:3. 3:4\n"
FEATURES, LABELS = [[0.5, 0, -2], [0, 10, 0], [0, 0, 0], [0.25, 3, 4]], [1, -1, 1, -1]


def relabel(positive, negative):
    return (
        TEXT.replace("+1", positive).replace("1.0", positive).replace("-1 ", f"{negative} ")
    )


SAME = {
    "plain": TEXT.encode(),
    "gz": gzip.compress(TEXT.encode()),
    "bz2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    **{
        name: TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "utf-16 in gz": gzip.compress(TEXT.encode("utf-16")),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "tabs": TEXT.replace(" ", "\t ").encode(),
    "padded values": TEXT.replace(":", ":  ").encode(),
    "blank lines": f"\n \n{TEXT}\n\n".encode(),
    "no last newline": TEXT.strip().encode(),
    "comments": ("# café\n" + TEXT.replace("\n", " # a, b\n")).encode("latin-1"),
    "unsorted": TEXT.replace("1:0.5 3:-2", "3:-2 1:0.5").encode(),
    "zero-based": TEXT.replace(" 1:", " 0:")
    .replace(" 2:", " 1:")
    .replace(" 3:", " 2:")
    .encode(),
    "query ids": TEXT.replace("-1 ", "-1 qid:4 ").encode(),
    "a huge index": TEXT.replace(" 3:", " 999999999:").encode(),
    "0 and 1": relabel("1", "0").encode(),
    "9 and 10": relabel("10", "9").encode(),
    "words": relabel("yes", "no").encode(),
    "words with a sharp": relabel("F#", "C#").encode(),
    "a row that is commented out": f"#1 1:9\n# yes 1:9\n{TEXT}".encode(),
}
REFUSED = {
    b"1 1: 2:3\n": "line 1: '1:' is malformed",
    b"1 1:1\n1,3 2:1\n": "line 2: '1,3' is several labels",
    b"2 3\n1 1:1\n-1 3:1\n": "line 1: .* header that counts",
    b"2 3 5\n1,2 1:1\n": "line 1: .* header that counts",
    b"1 1:1\n\n-1 2:x\n": "line 3: '2:x' is malformed",
    b"1 1:1\n-1 1:1 7\n": "line 2: '7' is malformed",
    b"1 1:0,5\n": "line 1: '1:0,5' is malformed",
    b"1 -1:1\n": "line 1: '-1:1' is malformed",
    b"1:1 2:1\n": "line 1: the label is missing",
    b"1 1:1 1:2\n": "line 1: .* appears twice",
    b"1 1:1\n-1 1:NaN\n": "line 2: .* NaN or infinite",
    b"1 1:1e999\n": "line 1: .* rescale",
    b"1 1:1\nnan 1:1\n": "line 2: the label is NaN",
    b"1 1:1\n+1 1:2\n": "only one class",
    b"1 1:1\n2 1:1\n#\n3 1:1\n": "line 4: more than two classes",
    b"1 1:1\n2 1:1\n3 1:1\n4 x\n": "line 3: more than two classes",
    "низкий 1:1\nсредний 1:2\nвысокий 1:3\n".encode("cp1251"): "line 3: more than two",
    b"1 1:1\n#N/A 1:2\n": "line 2: the label '#N/A' starts with #",
    b"1 1:1\n" * 2500 + b"\n-1\n-1 2:1 1:1 2:2\n": "line 2503: .* appears twice",
    b"": "is empty",
    b"# nothing\n\n": "is empty",
    b"1\n-1\n": "no non-zero features",
    b"y,a,b\n1,2,3\n": "line 1: .* CSV",
    b"1;2;3\n": "line 1: .* CSV",
    b"1\t2.5\t3\n": "line 1: .* CSV",
    b"1 1:1\n-1 1000000001:1\n": "line 2: .* limit of 1,000,000,000",
    b"1 " + b"9" * 5000 + b":1\n": "line 1: .* limit",
    gzip.compress(TEXT.encode(), mtime=0)[:-12]: "cannot be read",
    b"PK\x03\x04": "zip archive",
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_same_data(name, tmp_path):
    (path := tmp_path / "data").write_bytes(SAME[name])
    features, labels = read_binary(path)
    np.testing.assert_array_equal(problems.compact(features), FEATURES)
    np.testing.assert_array_equal(labels, LABELS)


@pytest.mark.parametrize("content", REFUSED, ids=list(REFUSED.values()))
def test_names_the_cause(content, tmp_path):
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match=REFUSED[content]):
        read_binary(path)


def test_words_in_a_code_page_stay_two_classes(tmp_path):
    (path := tmp_path / "data").write_bytes(relabel("худший", "лучший").encode("cp1251"))
    labels = read_binary(path)[1]
    np.testing.assert_array_equal(labels * labels[0], LABELS)


def test_a_long_file_is_read_as_scikit_learn_reads_it(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "data"
    features = rng.normal(size=(5000, 6)) * (rng.random((5000, 6)) < 0.3)
    dump_svmlight_file(features, rng.choice([-1, 1], 5000), str(path), zero_based=False)
    found, expected = read_binary(path), load_svmlight_file(path)
    np.testing.assert_array_equal(found[0].toarray(), expected[0].toarray())
    np.testing.assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_over_the_limit_is_refused(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(libsvm, "MAX_BYTES", 1000)
    (path := tmp_path / "data").write_bytes(pack(TEXT.encode() * 100))
    with pytest.raises(InputError, match="use a sample"):
        read_binary(path)


def test_the_optimum_matches_scikit_learn_on_unscaled_data():
    features, labels = load_breast_cancer(return_X_y=True)
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    w, signs = model.fit(features, labels).coef_[0], 2.0 * labels - 1
    expected = np.logaddexp(0, -signs * (features @ w)).mean() + w @ w / (2 * len(labels))
    assert problems.logistic(features, signs).f_star == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "f_star"),
    [
        ("w8a", 0.126180686511),
        ("duke", 0.004904934195),
        ("svmguide1", 0.323334019575),
        ("mushrooms", 0.014485866128),
    ],
)
def test_known_optima(name, f_star, real_data):
    problem = problems.logistic(*read_binary(real_data / f"{name}.bz2"))
    assert problem.f_star == pytest.approx(f_star, abs=1e-12)
