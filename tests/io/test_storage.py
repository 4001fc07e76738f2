"""Saved methods and solutions: round trips, the files of earlier releases, and bad files."""

import collections
import dataclasses
import inspect
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import osop_jax as osop
from osop_jax import methods
from osop_jax.core.recipes import FACTORIES
from osop_jax.io import FormatError, archive
from osop_jax.io.records import RECORDS
from tests.io import saved_samples as samples

QP_FILE = samples.FOLDER / "version_1" / "solution_qp.osop"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def kept(kind):
    files = sorted(samples.FOLDER.glob(f"version_*/{kind}_*.osop"))
    return [
        pytest.param(file, file.stem.removeprefix(f"{kind}_"), id=f"{file.parent.name}-{file.stem}")
        for file in files
    ]


def test_every_factory_record_and_sample_has_its_file():
    assert {name for name in FACTORIES if not name.endswith("_set")} <= samples.METHODS.keys()
    folder = samples.FOLDER / f"version_{archive.VERSION}"
    names = [f"method_{name}" for name in samples.METHODS]
    names += [f"solution_{name}" for name in samples.SOLVES]
    data = b"".join((folder / f"{name}.osop").read_bytes() for name in names)
    assert [name for name in RECORDS if f'"record": "{name}"'.encode() not in data] == []


def test_every_kind_of_solution_has_a_record_of_all_its_fields():
    ours = {kind for kind in osop.Solution.__subclasses__() if kind.__module__.startswith("osop")}
    assert ours <= {record.kind for record in RECORDS.values()}
    for kind, attributes in RECORDS.values():
        fields = getattr(kind, "_fields", None) or kind.__dataclass_fields__
        assert set(attributes.values()) == set(fields)


@pytest.mark.parametrize(("file", "name"), kept("method"))
def test_a_method_of_any_release_loads(file, name):
    assert osop.load(file) == samples.METHODS[name]()


@pytest.mark.parametrize(("file", "name"), kept("solution"))
def test_a_solution_of_any_release_loads_whole(file, name, path):
    solution = osop.load(file)
    assert np.all(solution.success)
    np.testing.assert_allclose(ravel_pytree(solution.x)[0], samples.SOLVES[name][1], atol=1e-4)
    assert solution.state is not None
    osop.save(path, solution)
    assert_same(osop.load(path), solution)


@pytest.mark.full
@pytest.mark.parametrize(("file", "name"), kept("solution"))
def test_a_solution_of_any_release_is_a_warm_start(file, name, path):
    old = osop.load(file)
    new = samples.SOLVES[name][0](init=old)
    assert np.all(new.success) and np.all(new.iterations <= old.iterations // 4)
    # It can be the carry of a scan, unless another method was then the default.
    if file.parent.name == f"version_{archive.VERSION}" and name != "complex":
        assert jax.tree.structure(new) == jax.tree.structure(old)
    osop.save(path, new)
    assert_same(osop.load(path), new)


@pytest.mark.parametrize("name", methods.BY_NAME)
def test_a_method_comes_back_equal(name, path):
    factory = getattr(methods, name)
    osop.save(path, factory())
    assert osop.load(str(path)) == factory()
    # A later release may have other defaults, so the file must state them all.
    contents, _ = archive.read_archive(path, 10**6)
    parameters = inspect.signature(FACTORIES[contents["factory"]]).parameters.values()
    assert {p.name for p in parameters if p.default is not None} <= contents["arguments"].keys()


def test_a_method_that_was_trained_as_a_pytree(path):
    trained = jax.tree.map(lambda leaf: jnp.asarray(leaf) / 2, methods.admm(gamma=3.0))
    osop.save(path, trained)
    assert osop.load(path) == methods.admm(gamma=1.5, relaxation=0.5)


@pytest.mark.full
@pytest.mark.optimised
def test_another_process_makes_the_same_iterates(path, tmp_path):
    method = methods.os_drs(preconditioner=samples.DIAGONAL, gamma=0.05, learning_rate=0.3)
    osop.save(path, method)
    program = (
        "import sys, jax; jax.config.update('jax_enable_x64', True); import osop_jax as osop;"
        "from tests.io.saved_samples import composite;"
        "osop.save(sys.argv[2], composite(method=osop.load(sys.argv[1]), history='full'))"
    )
    root = samples.FOLDER.parents[2]
    subprocess.run([sys.executable, "-c", program, path, tmp_path / "out"], check=True, cwd=root)
    here = samples.composite(method=method, history="full")
    assert here.iterations > 5
    assert_same(osop.load(tmp_path / "out"), here)


def test_complex_empty_and_nested_variables(path):
    x = {"b": [np.complex64([1j, np.nan]), None], "a": {3: (np.zeros((0, 2)), np.eye(3, 2).T)}}
    solution = dataclasses.replace(osop.load(QP_FILE), x=x)
    osop.save(path, solution)
    assert_same(osop.load(path), solution)


def test_float64_is_not_rounded_where_jax_has_none(path):
    solution = dataclasses.replace(osop.load(QP_FILE), x=np.array([1 + 1e-12, 1e300]))
    osop.save(path, solution)
    with jax.enable_x64(False):
        assert_same(osop.load(path), solution)


@pytest.mark.full
def test_float64_starts_a_solve_in_float32(float32):
    solution = samples.qp(init=osop.load(QP_FILE))
    assert solution.success and solution.iterations == 0 and solution.x.dtype == np.float32


@pytest.mark.full
@pytest.mark.parametrize("name", ["composite", "lasso", "qp", "two_block", "conic", "terms"])
def test_a_warm_start_that_no_longer_fits_gives_way_to_the_public_fields(name, path):
    contents, arrays = archive.read_archive(QP_FILE.with_name(f"solution_{name}.osop"), 10**6)
    contents["fields"]["warm_start"] = {"record": "units", "fields": {"retired": 1}}
    archive.write_archive(path, contents, arrays)
    old = osop.load(path)
    assert old.state is None
    new = samples.SOLVES[name][0](init=old)
    assert new.success and new.iterations < old.iterations


@methods.method
class Own(methods.CompositeMethod):
    pass


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: methods.os_fbs(optax.adam(0.1)), "your own `optimizer`"),
        (lambda: methods.os_newton_admm(optimizer=optax.sgd(0.1)), "your own `optimizer`"),
        (lambda: Own(None), r"\(Own\) cannot be saved"),
        (lambda: dataclasses.replace(osop.load(QP_FILE), state=Own(None)), "state=None"),
        (
            lambda: dataclasses.replace(osop.load(QP_FILE), x=collections.namedtuple("P", "a")(1)),
            r"`solution.x` \(P\)",
        ),
        (lambda: np.ones(2), "must be a method or a Solution"),
    ],
)
def test_what_holds_code_is_refused_and_nothing_is_written(make, message, path):
    with pytest.raises(TypeError, match=message):
        osop.save(path, make())
    assert list(path.parent.iterdir()) == []


def test_saving_under_jit_is_refused(path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda gamma: osop.save(path, methods.fbs(gamma)))(0.1)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError("no space left"), KeyboardInterrupt()])
def test_the_old_file_survives_a_failure(step, error, path, monkeypatch):
    def fail(*_):
        raise error

    osop.save(path, methods.fbs(0.1))
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        osop.save(path, methods.fbs(0.2))
    assert osop.load(path) == methods.fbs(0.1)
    assert list(path.parent.iterdir()) == [path]


def test_the_next_save_removes_what_a_killed_one_left(path, monkeypatch):
    def kill(*_):
        raise SystemExit

    other = path.with_name("other")
    with monkeypatch.context() as killed:  # A killed process cleans nothing up.
        killed.setattr(os, "fsync", kill)
        killed.setattr(os, "remove", lambda _: None)
        for target in (path, other):
            with pytest.raises(SystemExit):
                osop.save(target, methods.fbs(0.1))
    assert len(list(path.parent.iterdir())) == 2
    osop.save(path, methods.fbs(0.2))
    # The stray file of another target could be a save under way, until it is old.
    (stray,) = set(path.parent.iterdir()) - {path}
    os.utime(stray, (0, 0))
    osop.save(path, methods.fbs(0.2))
    assert list(path.parent.iterdir()) == [path]


def test_two_saves_of_one_path_may_overlap(path, monkeypatch):
    def rival(_):
        monkeypatch.undo()
        osop.save(path, methods.fbs(0.1))

    monkeypatch.setattr(os, "fsync", rival)
    osop.save(path, methods.fbs(0.2))
    assert osop.load(path) == methods.fbs(0.2)
    assert list(path.parent.iterdir()) == [path]


def test_permissions_and_links_are_as_after_a_plain_write(path, tmp_path):
    (tmp_path / "plain").write_bytes(b"")
    osop.save(path, methods.fbs())
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(0o640)
    (tmp_path / "link").symlink_to(path)
    osop.save(tmp_path / "link", methods.drs())
    assert osop.load(path) == methods.drs()
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_bad_path_is_named(path, tmp_path):
    with pytest.raises(FileNotFoundError, match="saved/inside"):
        osop.save(path / "inside", methods.fbs())
    with pytest.raises(IsADirectoryError):
        osop.save(tmp_path, methods.fbs())
    with pytest.raises(TypeError, match="`path` comes first"):
        osop.save(methods.fbs(), path)
    assert list(tmp_path.iterdir()) == []


def test_any_flipped_bit_and_any_cut_is_noticed(path):
    whole = (samples.FOLDER / "version_1" / "method_os_lbfgs.osop").read_bytes()
    for i, byte in enumerate(whole):
        for damaged in (whole[:i], whole[:i] + bytes([byte ^ 1 << i % 8]) + whole[i + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(FormatError, match=r"damaged|empty|not written by"):
                osop.load(path)


def npz(write=np.savez, **arrays):
    buffer = io.BytesIO()
    write(buffer, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (npz(x=np.ones(3)), "use numpy.load"),
        (npz(format="other", format_version=1), "not written by osop.save"),
        (npz(format="osop_jax", format_version=2), "version 2, from a newer release"),
        (npz(format=np.array(None), format_version=1), "damaged"),
        (npz(np.savez_compressed, format="", format_version=1, x=np.zeros(10**5)), "compressed"),
        (pickle.dumps({"x": 1}), "pickle"),
        (b"NAME\nROWS\n", "not written by osop.save"),
    ],
    ids=["npz", "other", "newer", "objects", "compressed", "pickle", "text"],
)
def test_other_files_are_refused_by_name(data, message, path):
    path.write_bytes(data)
    with pytest.raises(FormatError, match=f"saved: .*{message}"):
        osop.load(path)


def test_sizes_are_limited(path):
    with pytest.raises(FormatError, match="limit of 100 bytes"):
        osop.load(QP_FILE, max_bytes=100)
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("format.npy", "format_version.npy"):
            with archive.open(name, "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
                np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(FormatError, match="damaged"):
        osop.load(path)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"factory": "os.getcwd", "arguments": {}}, "'os.getcwd', which this release does not"),
        ({"factory": "fbs", "arguments": {"gamma": -1}}, "`gamma` must"),
        ({"factory": "fbs", "arguments": {"gamma": {"array": "absent"}}}, "absent"),
        ({"record": "solution", "fields": {"x": 1}}, "not valid"),
        ({"unheard_of": 1}, "not valid"),
        ([1, 2], "neither a method nor a Solution"),
    ],
)
def test_contents_that_are_whole_but_wrong(contents, message, path):
    archive.write_archive(path, contents, {})
    with pytest.raises(FormatError, match=message):
        osop.load(path)


def test_numpy_alone_can_read_a_file():
    with np.load(QP_FILE, allow_pickle=False) as file:
        assert file["format_version"] == 1
        fields = json.loads(file["contents"].item())["fields"]
        np.testing.assert_allclose(file[fields["x"]["array"]], samples.QP)
