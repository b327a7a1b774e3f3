"""What a first run on a GPU meets: long launches, missing tools, a full memory, and other orders of summation."""

import math
import os
import shutil
import sysconfig
import warnings

import pytest
import torch
from oracles import constraint
from pretend_gpu import pretend_gpu
from torch.overrides import TorchFunctionMode

import torchpandora as tp
from torchpandora import backends
from torchpandora.cli.devices import suits_float32
from torchpandora.learners.drivers import pacing
from torchpandora.learners.state import running
from torchpandora.offline.batch import sum_in_order
from torchpandora.simulation import run

TRITON = pytest.mark.parametrize("backend", ["triton"], indirect=True)
CUDA = torch.device("cuda")


@pytest.fixture(autouse=True)
def unwarned(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    backends._what_triton_lacks.cache_clear()
    yield
    backends._what_triton_lacks.cache_clear()


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(own.message) for own in caught if "torchpandora" in str(own.message)]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "options"), [(8, {}), (32, {}), (32, {"select": 3}), (16, {"samples": 64})], ids=str)
def test_no_program_and_no_launch_runs_more_than_its_bound(simulator, monkeypatch, n, options):
    """With bounds so low that a test reaches them."""
    monkeypatch.setattr(pacing, "PROGRAM", 3 * 10**6)
    monkeypatch.setattr(pacing, "LAUNCH", 5 * 10**6)
    simulator.reset()
    tp.simulate(tp.streams.correlated(n, 600, instances=16 if n == 8 else 4), backend="triton", **options)
    assert simulator.by_kernel["ftrl_kernel"] > pacing.PROGRAM / 2
    assert max(simulator.longest.values()) <= pacing.PROGRAM
    assert max(simulator.largest.values()) <= pacing.LAUNCH


@pytest.mark.skipif(os.name == "nt", reason="Triton for Windows finds its own compiler")
@pytest.mark.parametrize("lacking", ["pip install triton", "install gcc or clang", "python3-dev"])
def test_what_triton_lacks_is_named_once(monkeypatch, tmp_path, lacking):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(backends, "_triton_version", lambda: None if "triton" in lacking else "3.7.1")
    monkeypatch.setattr(shutil, "which", lambda name: None if "gcc" in lacking else name)
    monkeypatch.setattr(sysconfig, "get_path", lambda *_: str(tmp_path))
    names, said = warnings_of(lambda: [backends.choose("auto", CUDA).name for _ in range(2)])
    assert names == ["torch"] * 2
    assert len(said) == 1 and lacking in said[0]

    (tmp_path / "Python.h").touch()
    backends._what_triton_lacks.cache_clear()
    assert (backends.choose("auto", CUDA).name == "triton") == (lacking == "python3-dev")


@TRITON
@pytest.mark.parametrize(("n", "select"), [(1025, 1), (6, constraint("graphic", 6).select)], ids=["size", "matroid"])
def test_a_problem_with_no_kernel_is_named_once(backend, device, n, select):
    values = tp.streams.correlated(n, 2, device=device).tensor()
    _, said = warnings_of(
        lambda: [tp.simulate(values, select=select, policy="move-to-front", backend=backend) for _ in "ab"]
    )
    assert len(said) == 1 and "no GPU kernel" in said[0] and "CPU" in said[0]
    assert not warnings_of(lambda: tp.simulate(values[:, :5], policy="random", backend="torch"))[1]


def test_launch_options_fuse_products_and_suit_amd(monkeypatch):
    ftrl = pytest.importorskip("torchpandora_kernels.cuda.learners.ftrl")
    shape = ftrl.shape_for(16, 16, many=True)
    assert shape.options == {"num_warps": 1, "enable_fp_fusion": True, "maxnreg": 128}
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert shape.options == {"num_warps": 1, "enable_fp_fusion": True}


@pytest.mark.parametrize("shape", [(1, 50), (3, 50), (1, 50, 1), (3, 50, 2)])
def test_a_sum_in_order_never_takes_cudas_tree(shape):
    """CUDA scans in a tree unless a longer dimension follows the one that is summed."""

    class NoTree(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if getattr(func, "__name__", "") == "cumsum":
                assert args[0].shape[args[1] + 1 :].numel() > 1
            return func(*args, **(kwargs or {}))

    terms = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64).exp() ** 9
    expected = sum(terms.unbind(1))
    with pretend_gpu(), NoTree():
        found = sum_in_order(terms.to("cuda")), running(0 * expected.to("cuda"), terms.to("cuda"))[:, -1]
        assert all(torch.equal(own.cpu(), expected) for own in found)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@TRITON
def test_on_a_real_gpu_sums_and_regrets_do_not_depend_on_the_memory(backend):
    terms = torch.randn(300, 5000, generator=torch.Generator().manual_seed(0), dtype=torch.float64).exp() ** 9
    for some in (terms, terms[:1]):
        assert torch.equal(sum_in_order(some.to(CUDA)).cpu(), sum_in_order(some))
    values = tp.streams.correlated(12, 600, instances=40, device=CUDA).tensor()
    whole, pieces = (tp.simulate(values, feedback="bandit", memory=memory) for memory in (None, 2_000_000))
    assert torch.equal(whole.regret(), pieces.regret())


@pytest.mark.parametrize("checkpoints", [None, 5])
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_running_out_of_memory_halves_the_group(monkeypatch, checkpoints, error):
    values, options = tp.streams.correlated(6, 80, instances=21).tensor(), {"checkpoints": checkpoints}
    expected, play, sizes = tp.simulate(values, progress=lambda *_: None, **options), run.play_rounds, []

    def failing(strategy, *rest):
        sizes.append(len(strategy.keys))
        if sizes[-1] > 6 and strategy.rounds > 20:
            raise error
        return play(strategy, *rest)

    monkeypatch.setattr(run, "play_rounds", failing)
    found = tp.simulate(values, progress=lambda *_: None, **options)
    assert list(dict.fromkeys(sizes)) == [21, 11, 6, 3]
    assert all(torch.equal(getattr(found, name), getattr(expected, name)) for name in ("cost", "solvable", "order"))


@pytest.mark.parametrize(("error", "most"), [(torch.OutOfMemoryError("full"), 30), (RuntimeError("a fault"), 1)])
def test_halving_ends_and_hides_no_other_error(monkeypatch, error, most):
    tries = []

    def failing(*_):
        tries.append(1)
        raise error

    monkeypatch.setattr(run, "play_rounds", failing)
    with pytest.raises(type(error), match=str(error)):
        tp.simulate(tp.streams.correlated(6, 8, instances=4))
    assert len(tries) <= most


@pytest.mark.parametrize(
    ("largest", "cost", "tol", "suits"),
    [
        (900.5, None, None, True),
        (1e9, None, None, False),
        (1e9, 1e7, None, True),
        (9, 1e-5, None, False),
        (9, 1, 1e-8, False),
    ],
)
def test_float32_suits_a_table_whose_rounding_is_far_below_an_opening(largest, cost, tol, suits):
    table = tp.Table(torch.tensor([[0.1, largest, math.inf]], dtype=torch.float64), [*"abc"], "")
    assert suits_float32(table, cost, tol) == suits


@pytest.mark.parametrize(("value", "dtype"), [(9, torch.float32), (1e12, torch.float64)])
def test_on_cuda_the_command_takes_float32_and_says_that_one_run_is_too_few(command, tmp_path, value, dtype):
    (file := tmp_path / "runs.csv").write_text(f"a,b\n1.5,{value}\n3,2.5\n")
    line = "run", file, "--policy", "random", "--backend", "torch", "--save", tmp_path / "learner.pt"
    assert "GPU" not in command(*line)[2]
    with pretend_gpu():
        status, _, said = command(*line, "--device", "cuda")
    assert status == 0 and "a GPU gains little on 1 run of 2 boxes" in said
    assert tp.Learner.load(tmp_path / "learner.pt", device="cpu").strategy.like.dtype == dtype
