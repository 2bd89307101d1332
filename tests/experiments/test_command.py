"""`optax-polyak`, end to end on small inputs."""

import io
import json
import pickle
import shutil
import tarfile
from pathlib import Path

import jax
import libsvmdata
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import optax_polyak as polyak
from optax_polyak._experiments import plots, problems
from optax_polyak._experiments.cli import main
from optax_polyak._experiments.data import sources
from optax_polyak._experiments.data.images import load_images
from optax_polyak._experiments.errors import InputError
from optax_polyak._experiments.results import Results
from optax_polyak._experiments.studies import cifar, convex, reports
from optax_polyak._experiments.studies.networks import RESNET_BLOCKS, ResNet
from optax_polyak._experiments.studies.training import augment, train

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"


def command(*words):
    return main(list(map(str, words)))


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def folder(tmp_path):
    """Made-up data under the names of the real sets."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 40)) * (rng.random((300, 40)) < 0.1)
    labels = np.sign(features.sum(axis=1) + rng.normal(size=300))
    for name in ("duke", "rcv1_rebuilt", "ijcnn1", "w8a"):
        dump_svmlight_file(features, labels, str(tmp_path / name))
    y = np.arange(128) % 4
    x = (rng.integers(60, size=(128, 16, 16, 3)) + 60 * y[:, None, None, None]).astype(
        np.uint8
    )
    for name in ("cifar10", "cifar100"):
        np.savez(tmp_path / f"{name}.npz", x_train=x, y_train=y, x_test=x[:8], y_test=y[:8])
    return tmp_path


def test_the_demo(tmp_path, capsys):
    assert command("compare", "--out", tmp_path) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    gaps = {name: run["relative_gap"] for name, run in results["methods"].items()}
    assert max(gaps.values()) < 0.1
    assert gaps["auto_svrg"] < min(gaps["sgd"], gaps["adam"]) / 10
    assert gaps["sgd"] == min(filter(None, results["methods"]["sgd"]["grid"].values()))
    assert f"{results['f_star']:.12f}" in capsys.readouterr().out
    assert is_picture(tmp_path / "convergence.png")


def test_compare_replaces_only_its_own_result_for_the_same_data(folder, capsys):
    results, picture = folder / "results.json", folder / "convergence.png"
    words = "compare", folder / "w8a", "--methods", "sps", "--epochs", 1, "--out", folder

    def assert_refused(path, *words):
        before = path.read_bytes()
        assert command(*words) == 2
        assert str(path) in capsys.readouterr().err
        assert path.read_bytes() == before

    for path in (results, picture):
        path.write_text('{"mine": 1}')
        assert_refused(path, *words)
        path.unlink()
    assert command(*words) == command(*words) == 0
    assert capsys.readouterr().out.count("Replacing") == 1
    assert_refused(results, "compare", folder / "duke", *words[2:])
    text = (folder / "w8a").read_text()
    (folder / "w8a").write_text(text.replace("\n1 ", "\n-1 ", 1))
    assert_refused(results, *words)
    (folder / "w8a").write_text(text)
    picture.write_text("mine")
    assert_refused(picture, *words)


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("name", ["loans_$5k_to_$10k", "данные_数据", "caf\udce9"])
def test_any_file_name_can_be_a_title(name, tmp_path):
    line = {"a": (np.ones((1, 2)), np.ones((1, 2)))}
    plots.save(tmp_path / "a.png", [[plots.Panel("", "", "", line)]], name, bool)
    assert is_picture(tmp_path / "a.png")


def test_compare_on_a_sparse_file(folder):
    assert sparse.issparse(problems.logistic(*sources.paper_set("w8a", folder)[1:]).data[0])
    options = "--methods", "sps, SVRG", "--epochs", 2, "--batch-size", 10, "--out", folder
    assert command("compare", folder / "w8a", *options) == 0
    runs = json.loads((folder / "results.json").read_text())["methods"]
    assert {name: run["gradient_evaluations"][-1] for name, run in runs.items()} == {
        "sps": 1800,
        "svrg": 1800,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compare absent", "cannot be read"),
        ("compare .", "cannot be read"),
        ("compare --methods adamw", "choose from"),
        ("compare --out w8a", "--out"),
        ("reproduce libsvm --data ..", "get duke"),
        ("reproduce cifar --data ..", "cifar-10-python.tar.gz"),
        ("reproduce synthetic --width 4", "for cifar"),
    ],
)
def test_mistakes_get_one_line(words, message, folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    assert command(*words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_wrong_folders_counts_and_memory_get_no_traceback(tmp_path, capsys, monkeypatch):
    (file := tmp_path / "cifar10.npz").write_text("text")
    monkeypatch.setattr(convex, "run", lambda *_, **__: jax.numpy.zeros(2**55).item(0))
    for words, message in [
        (("reproduce", "libsvm", "--data", file), "is not a folder: give --data"),
        (("compare", "--out", file), "is a file: give --out"),
        (("reproduce", "cifar", "--data", tmp_path), "no .npz archive"),
        (("reproduce", "synthetic"), "Out of memory"),
    ]:
        assert command(*words) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(SystemExit):
        command("compare", "--epochs", 2**31)
    assert "from 1 to 500,000,000" in capsys.readouterr().err


def test_without_a_folder_the_fetcher_is_asked(monkeypatch):
    def offline(name):
        assert name in libsvmdata.core.ALL_DATASETS
        raise RuntimeError("no network")

    monkeypatch.setattr(libsvmdata, "fetch_dataset", offline)
    for name in ("duke", "rcv1", "ijcnn1", "w8a"):
        with pytest.raises(InputError, match=f"get {name}.*--data"):
            sources.paper_set(name, None)
    monkeypatch.setattr(
        libsvmdata, "fetch_dataset", lambda _: (np.eye(2), np.array([2, 1]))
    )
    assert sources.paper_set("w8a", None)[2].tolist() == [1, -1]


def test_an_interrupted_run_keeps_its_curves_and_resumes(folder, monkeypatch, capsys):
    words = "reproduce", "probability", "--data", folder, "--out", folder, "--epochs", 2
    real, calls = convex.run_curve, []

    def interrupted_once(*args, **kwargs):
        calls.append(kwargs)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return real(*args, **kwargs)

    monkeypatch.setattr(convex, "run_curve", interrupted_once)
    assert command(*words) == 130
    assert command(*words) == 0
    assert len(calls) == 2 * 2 * 3 + 1
    assert is_picture(folder / "probability.png")
    saved = (folder / "probability.json").read_bytes()
    assert command(*words[:-1], 3) == 2
    assert "other settings" in capsys.readouterr().err
    assert (folder / "probability.json").read_bytes() == saved


def test_synthetic(tmp_path):
    assert (
        command("reproduce", "synthetic", "--out", tmp_path, "--epochs", 2, "--seeds", 1)
        == 0
    )
    found = json.loads((tmp_path / "synthetic.json").read_text())["problems"]
    assert [len(problem["methods"]) for problem in found.values()] == [10] * 4
    methods = found["strongly convex, interpolated"]["methods"]
    assert methods["SPS"]["0"]["gradient_evaluations"] == [0, 50, 100]
    assert methods["SVRG"]["0"]["gradient_evaluations"] == [0, 150, 300]


@pytest.mark.parametrize("name", problems.QUADRATICS)
def test_the_quadratics_have_the_papers_spectrum(name, x64):
    strongly_convex, interpolated = problems.QUADRATICS[name]
    problem = problems.quadratic(strongly_convex, interpolated)
    a, b = problem.data
    assert a.mean(0).min() == pytest.approx(1 if strongly_convex else 2**-20)
    assert a.mean(0).max() == pytest.approx(10)
    solution = np.average(b, axis=0, weights=a)
    assert problem.loss(solution, problem.data) == pytest.approx(problem.f_star, abs=1e-9)


def test_libsvm(folder, monkeypatch, capsys):
    monkeypatch.setattr(convex, "TUNED", {"rcv1": convex.TUNED["rcv1"]})
    options = "--data", folder, "--out", folder, "--epochs", 1, "--seeds", 1
    assert command("reproduce", "libsvm", *options) == 0
    printed = capsys.readouterr().out
    assert "stand-in for rcv1" in printed
    assert printed.count("\n| ") == 2 + 12


def test_cifar(folder, monkeypatch, capsys):
    monkeypatch.setitem(cifar.RESNET_BLOCKS, 10, (1, 1))
    options = "--data", folder, "--out", folder, "--epochs", 2, "--seeds", 1, "--width", 2
    assert command("reproduce", "cifar", *options) == 0
    assert "REDUCED" in capsys.readouterr().out
    methods = json.loads((folder / "cifar.json").read_text())["problems"]["cifar10"][
        "methods"
    ]
    assert len({curves["0"]["loss"][0] for curves in methods.values()}) == 1
    assert len({curves["0"]["loss"][1] for curves in methods.values()}) >= 6
    arrays = dict(np.load(folder / "cifar10.npz"))
    np.savez(folder / "cifar10.npz", **arrays | {"x_train": arrays["x_train"][::-1]})
    assert command("reproduce", "cifar", *options) == 2


def test_the_network_starts_as_in_pytorch():
    model, x = ResNet(10, (1, 1), width=16), np.ones((1, 8, 8, 3), "f")
    for path, kernel in jax.tree.leaves_with_path(model.init(jax.random.key(0), x, False)):
        if path[-1].key == "kernel":
            bound = np.prod(kernel.shape[:-1]) ** -0.5
            assert 0.95 * bound < abs(kernel).max() <= bound


def test_augmentation_gives_every_shift_and_its_mirror_image():
    x = np.zeros((3000, 12, 12, 1), "f")
    x[:, 5, 4] = 1
    found = augment(x, np.full(1, -1, "f"), np.random.default_rng(0))
    _, rows, columns, _ = np.nonzero(found == 1)
    assert ({*rows}, {*columns}) == ({*range(1, 10)}, {*range(12)})
    assert (found.shape, found.min()) == (x.shape, -1)


def test_channels_may_come_first(folder):
    expected, arrays = load_images("cifar10", folder), dict(np.load(folder / "cifar10.npz"))
    first = {k: x.transpose(0, 3, 1, 2) for k, x in arrays.items() if x.ndim == 4}
    np.savez(folder / "cifar10.npz", **arrays | first)
    for found, wanted in zip(load_images("cifar10", folder), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    np.savez(folder / "cifar10.npz", **arrays | {"x_train": np.zeros((128, 8, 8, 8))})
    with pytest.raises(InputError, match="1 or 3 channels"):
        load_images("cifar10", folder)


def test_resnet_34_trains(folder):
    model, images = ResNet(4, RESNET_BLOCKS[34], width=4), load_images("cifar10", folder)
    history = train(
        model,
        polyak.adasps(safeguard=False, restart_every=4),
        images,
        epochs=8,
        batch_size=32,
        seed=0,
    )
    assert history["loss"][-1] < 0.8 * history["loss"][0]


def test_a_released_results_file_opens(tmp_path):
    shutil.copy(FIXTURES / "synthetic.json", tmp_path)
    stored = json.loads((tmp_path / "synthetic.json").read_text())
    results = Results(tmp_path, "synthetic", stored["settings"])
    assert results.problems == stored["problems"]
    assert "AdaSVRPS" in reports.convex(results)


def write_archive(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(f"cifar/{name}")
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("kind", ["binary", "python"])
def test_official_archives_read_like_npz(classes, kind, tmp_path):
    x = np.random.default_rng(0).integers(256, size=(6, 32, 32, 3), dtype=np.uint8)
    y, name = np.arange(6, dtype=np.uint8), f"cifar{classes}"
    np.savez(tmp_path / name, x_train=x[:4], y_train=y[:4], x_test=x[4:], y_test=y[4:])
    expected = load_images(name, tmp_path)
    (tmp_path / f"{name}.npz").unlink()

    def encode(rows):
        flat = x[rows].transpose(0, 3, 1, 2).reshape(len(rows), -1)
        if kind == "python":
            key = "labels" if classes == 10 else "fine_labels"
            return pickle.dumps({"data": flat, key: y[rows].tolist()}, 3)
        return np.column_stack([9 - y[rows]] * (classes == 100) + [y[rows], flat]).tobytes()

    parts = {"train": [0, 1, 2, 3], "test": [4, 5]}
    if classes == 10:
        parts = {"data_batch_2": [2, 3], "test_batch": [4, 5], "data_batch_1": [0, 1]}
    suffix = ".bin" * (kind == "binary")
    members = {part + suffix: encode(rows) for part, rows in parts.items()}
    write_archive(tmp_path / f"cifar-{classes}-{kind}.tar.gz", members | {"meta": b""})
    for found, wanted in zip(load_images(name, tmp_path), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_broken_image_files(tmp_path):
    (tmp_path / "cifar10.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(InputError, match="complete copy"):
        load_images("cifar10", tmp_path)
    write_archive(tmp_path / "cifar-10-python.tar.gz", {"test_batch": pickle.dumps(Path())})
    with pytest.raises(InputError, match="not an array"):
        load_images("cifar10", tmp_path)
