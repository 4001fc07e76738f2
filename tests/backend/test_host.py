"""Calls to the host: by each route, when they fail, and from JAX's persistent cache."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from osop_jax.backend.cpu import host
from osop_jax.backend.platform import route_for, self_test


def add_up(out, vectors, member):
    if vectors[0][0] < 0:
        raise ArithmeticError("a negative entry")
    out[:] = vectors[0] + vectors[1].sum() + vectors[2].size


def total(a, b):
    return host.on_host(add_up, jax.ShapeDtypeStruct(a.shape, a.dtype), a, b, b[:0])


def is_by_name():
    return host._TARGET in jax.jit(lambda a: total(a, a)).lower(np.ones(2)).as_text()


def run_python(program, *arguments, **environment):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=120, env=os.environ | environment
    )


@pytest.mark.parametrize("backend", ["1", "0"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nested_batches(monkeypatch, backend, dtype):
    monkeypatch.setenv("OSOP_JAX_BACKEND", backend)
    assert is_by_name() == (backend == "1")
    a, b = np.arange(6, dtype=dtype).reshape(2, 3), np.arange(20, dtype=np.int32).reshape(5, 4)
    found = jax.jit(jax.vmap(jax.vmap(total, (None, 0)), (0, None)))(a, b)
    assert_array_equal(found, a[:, None] + b.sum(axis=1)[:, None])


def test_an_exception_reaches_the_caller_and_harms_no_later_call():
    call = jax.jit(total)
    with pytest.raises(jax.errors.JaxRuntimeError, match="a negative entry"):
        call(-np.ones(2), np.ones(2)).block_until_ready()
    assert_array_equal(call(np.ones(2), np.ones(2)), [3, 3])


def test_threads():
    call = jax.jit(total)
    with ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda k: call(np.full(2, float(k)), np.ones(2))[0].item(), range(400))
    assert list(found) == list(range(2, 402))


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(host, "_MAJOR", 7), (jax.ffi, "include_dir", lambda: "no such folder")],
)
def test_an_unknown_interface_falls_back_to_a_callback(monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    host._target_works.cache_clear()
    try:
        assert not is_by_name()
        assert_array_equal(jax.jit(lambda a: total(a, a))(np.ones(2)), [3, 3])
    finally:
        host._target_works.cache_clear()
        monkeypatch.undo()
    assert is_by_name()


def test_a_self_test_runs_once_and_outside_the_callers_trace():
    seen = []
    passes = self_test(lambda: seen.append(float(jax.numpy.ones(()))) is None)
    assert jax.jit(lambda: passes() and passes())()
    assert seen == [1]


def test_with_an_accelerator_each_platform_gets_its_own_call(monkeypatch):
    monkeypatch.setattr(host, "has_accelerator", lambda: True)
    # JAX lowers a real callback only for a device that is at hand.
    monkeypatch.setattr(host, "_by_copy", lambda fill, result, a, *_: jax.numpy.sin(a))
    call = jax.jit(jax.vmap(lambda a: total(a, a)))
    traced = call.trace(np.ones((3, 2)))
    on_cpu = traced.lower().as_text()
    assert host._TARGET in on_cpu and "stablehlo.sine" not in on_cpu
    on_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert host._TARGET not in on_gpu and "stablehlo.sine" in on_gpu
    assert_array_equal(call(np.ones((3, 2))), np.full((3, 2), 3))


def test_an_accelerator_alone_is_told_what_to_set(monkeypatch):
    def no_cpu(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with route_for("gpu"), pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.eval_shape(total, np.ones(2), np.ones(2))


def test_export_refuses():
    with pytest.raises(ValueError, match="osop_jax_host_callback"):
        jax.export.export(jax.jit(total))(np.ones(2), np.ones(2))


ENDLESS = """
import os, signal, threading, time, jax, numpy as np
from osop_jax.backend.cpu.host import on_host
calls = []
def copy(out, vectors, member):
    out[:] = vectors[0]
    calls.append(None)
def await_a_call():
    calls.clear()
    while not calls:
        time.sleep(0.01)
def step(x):
    # XLA, and not Python, is at work most of the time. A short vector keeps it on one thread.
    x = jax.lax.fori_loop(0, 1000, lambda _, x: jax.numpy.sin(x), x)
    return on_host(copy, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 2, step, x))
x = np.ones(8, np.float32)
"""


def test_python_exits_while_a_program_still_calls_it():
    program = """
program = endless.lower(x).compile()
slow = jax.jit(lambda M: jax.numpy.linalg.matrix_power(M, 64).ravel()[: x.size])
program(slow(np.eye(1000, dtype=np.float32)))  # A late input sends it to another thread.
await_a_call()
"""
    last_words = """
import atexit
@atexit.register
def report():
    calls.clear()
    time.sleep(0.2)
    print("running" if calls else "stopped", step(jax.numpy.zeros(1)))
"""
    done = run_python(ENDLESS + last_words + program)
    assert (done.returncode, done.stdout, done.stderr) == (0, "stopped [0.]\n", "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_program_on_the_main_thread():
    program = """
jax.config.update("jax_cpu_enable_async_dispatch", False)
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt():
    await_a_call()
    os.kill(os.getpid(), signal.SIGINT)
for _ in range(10):
    threading.Thread(target=interrupt).start()
    try:
        endless(x).block_until_ready()
    except BaseException as error:
        print("KeyboardInterrupt" in repr(error))
"""
    done = run_python(ENDLESS + program)
    assert (done.returncode, done.stdout, done.stderr) == (0, "True\n" * 10, "")


SPARSE_QP = """
import collections, jax, numpy as np, scipy.sparse as sp, osop_jax as osop
from osop_jax.backend.compile import enable_compilation_cache, quick_options
quick_options()  # XLA may refuse a probe, which is never stored. JAX has now compiled once, too.
enable_compilation_cache()
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
Q, A = sp.eye_array(200, format="csr"), sp.csr_array(np.ones((1, 200)))
solution = osop.solve_qp(Q, np.zeros(200), A, np.ones(1), np.ones(1), linear_solver="sparse")
assert solution.success and np.allclose(solution.x, 1 / 200, rtol=1e-3)
print(events["compile_requests_use_cache"], events["cache_hits"])
"""


def test_a_second_process_compiles_nothing_for_a_sparse_qp(tmp_path):
    counts = []
    for _ in range(2):
        done = run_python(SPARSE_QP, XDG_CACHE_HOME=str(tmp_path), JAX_COMPILATION_CACHE_DIR="")
        assert done.returncode == 0, done.stderr
        counts.append(tuple(map(int, done.stdout.split())))
    programs = counts[0][0]
    assert counts == [(programs, 0), (programs, programs)]
    assert any((tmp_path / "osop_jax").iterdir())
