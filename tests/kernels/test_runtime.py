"""The kernels' cache, threads and memory, in the settings that sweeps and clusters create."""

import multiprocessing
import os
import platform
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import kernode as kn
from kernode.kernels import jit
from kernode.kernels.flow import call
from kernode.kernels.threads import run_tasks


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "kernode"


def loads_from_cache(factor=2.0):
    """Build a kernel afresh, check its answer, and return whether it came from the disk."""

    def scale(numbers):
        numbers[0] *= factor

    kernel, numbers = jit.jit(scale, variant=str(factor)), np.ones(1)
    kernel(numbers)
    assert numbers[0] == factor
    return bool(kernel.stats.cache_hits)


def test_cache_keeps_variants_apart(cache):
    assert [loads_from_cache(factor) for factor in (2.0, 3.0, 2.0, 3.0)] == [0, 0, 1, 1]
    assert len(list(cache.iterdir())) == 2


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:500], lambda old: old[:900] + b"????" + old[904:]]
)
def test_a_damaged_cache_file_is_replaced(cache, damage):
    loads_from_cache()
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [loads_from_cache(), loads_from_cache()] == [False, True]


@pytest.mark.usefixtures("cache")
def test_an_edit_to_another_kernel_file_renews_the_cache(tmp_path, monkeypatch):
    helper = tmp_path / "package" / "density" / "helper.py"
    helper.parent.mkdir(parents=True)
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "package/jit.py"))
    loaded = []
    for text in ("old", "old", "new"):
        helper.write_text(text)
        monkeypatch.setattr(jit, "_SOURCES", jit._package_digest())
        loaded.append(loads_from_cache())
    assert loaded == [False, True, False]


def test_no_writable_folder_is_needed(tmp_path, monkeypatch):
    # Nothing can be made below a file, not even by the superuser.
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert [loads_from_cache(), loads_from_cache()] == [False, False]


SCRIPT = """
import os, sys, torch, kernode as kn
x = torch.linspace(1, 2, 50, dtype=torch.float64)[:, None]
field = kn.VectorField(kn.ConstantControl(torch.full((676, 1, 1), 0.1), torch.zeros(1)), "relu")
kn.ResNet(field, steps=3)(x[:2])
assert "numba" not in sys.modules, "a short run imported Numba"
settings = dict(os.environ), torch.get_num_threads()
print(kn.ResNet(field, steps=1000, backend="fused")(x)[-1].tolist())
assert settings == (dict(os.environ), torch.get_num_threads()), "a global setting changed"
"""


def test_processes_share_a_cache_and_agree_to_the_bit(cache):
    command = [sys.executable, "-c", SCRIPT]

    def run(_):
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        return subprocess.check_output(command, env=environment, timeout=300)

    with ThreadPoolExecutor(2) as pool:
        cold = list(pool.map(run, range(2)))
    assert cold[0] == cold[1]
    assert len(list(cache.iterdir())) == 1


OLD_PROCESSOR = """
import torch, kernode as kn
from numba.core.registry import cpu_target
assert cpu_target.target_context.codegen().magic_tuple()[1:] == ("generic", "")
torch.manual_seed(0)
for activation, samples in (("tanh", 70), ("gcu", 30_001)):  # One for each kind of tile.
    shapes = (1, 1), (1,), (samples, 1)
    w, b, x = (torch.randn(shape).double().requires_grad_() for shape in shapes)
    field = kn.VectorField(kn.ConstantControl(w, b), activation)
    ys = [kn.ResNet(field, steps=9, backend=backend)(x) for backend in ("fused", "torch")]
    found, expected = ((y, *torch.autograd.grad(y.sum(), (w, b, x))) for y in ys)
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)
print("agree")
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_kernels_need_neither_wide_registers_nor_fused_multiply_add():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    environment["ATEN_CPU_CAPABILITY"] = "default"
    command = [sys.executable, "-c", OLD_PROCESSOR]
    assert subprocess.check_output(command, env=environment, timeout=300).strip() == b"agree"


def solve(scale):
    w = torch.full((2, 2), scale, dtype=torch.float64, requires_grad=True)
    field = kn.VectorField(kn.ConstantControl(w, torch.ones(2, dtype=torch.float64)))
    x = torch.from_numpy(np.linspace(-1, 1, 2000).reshape(-1, 2))
    y = kn.ResNet(field, steps=500, backend="fused")(x)
    return torch.autograd.grad(y.sum(), w)[0].tolist()


def test_python_threads_call_at_once(threads):
    threads(2)
    scales = [n / 8 for n in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, scales)) == list(map(solve, scales))


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_after_its_parent_used_threads(threads):
    threads(2)
    expected = solve(0.5)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(solve(0.5) != expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_a_loky_worker_loads_the_kernels_and_runs_a_pickled_model():
    loky = pytest.importorskip("joblib.externals.loky")
    control = kn.ConstantControl(torch.randn(3, 2, 2), torch.randn(2))
    model, x = kn.ResNet(kn.VectorField(control), backend="fused"), torch.randn(99, 2).double()
    expected = model(x)
    with loky.ProcessPoolExecutor(1) as pool:
        assert torch.equal(pool.submit(model, x).result(300), expected)


@pytest.mark.parametrize("count", [1, 2])
def test_tasks_use_as_many_threads_as_torch(threads, count):
    threads(count)
    meeting, seen, done = threading.Barrier(count, timeout=60), set(), []

    def work(first, last):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            meeting.wait()
        done.extend(range(first, last))

    run_tasks(work, 101, seconds=1.0)
    assert len(seen) == count
    assert sorted(done) == list(range(101))


def test_an_error_in_a_task_reaches_the_caller(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda first, last: 1 / (last - 8), 8, seconds=1.0)


@pytest.mark.parametrize("kind", [kn.PiecewiseControl, kn.PiecewiseLinearControl])
def test_memory_does_not_grow_with_the_steps(kind):
    w, b, x = (torch.zeros(shape, dtype=torch.float64) for shape in ((2, 2, 2), (2, 2), (900, 2)))
    field = kn.VectorField(kind(w, b, torch.linspace(0, 1, 2 + kind.stepwise)))

    def peak(steps):
        tracemalloc.start()
        kn.ResNet(field, steps=steps, backend="fused")(x)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    kn.ResNet(field, steps=500, backend="fused")(x)
    # Less than a byte for each further step, bar the interpreter's own noise.
    assert peak(50_000) < peak(500) + 40_000


def test_a_gradient_keeps_only_the_root_of_the_checkpoints_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(call, "_CHECKPOINT_BYTES", 1 << 14)
    field, x = kn.MLPField(2, 8, 1).double(), torch.zeros(64, 2, dtype=torch.float64)

    def kept_states(steps):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
            kn.ResNet(field, steps=steps, backend="fused")(x)
        return sum(tensor.numel() for tensor in kept) / x.numel()

    assert kept_states(500) < 10
    assert 5 < kept_states(100_000) < 50


def test_a_team_gives_the_bits_of_one_thread(threads):
    field, x = kn.MLPField(3, 16, 2).double(), torch.randn(300, 3, dtype=torch.float64)

    def outcome(count):
        threads(count)
        y = kn.NeuralODE(field, backend="fused")(x)
        return y, *torch.autograd.grad(y, [*field.parameters()], x)

    assert all(map(torch.equal, outcome(1), outcome(3)))


def test_compiling_is_announced_once(cache, caplog):
    jit._announce.cache_clear()
    with caplog.at_level("INFO", "kernode"):
        assert [loads_from_cache(2), loads_from_cache(3), loads_from_cache(2)] == [
            False,
            False,
            True,
        ]
    assert caplog.text.count("Compiling the fused kernels") == 1
