"""The mock of CUDA computes what NumPy does, counts what it is asked, and refuses the rest."""

import numpy as np
import pytest
import scipy.linalg

from tests.gpu.runtime import build


def _scattered(xp, a):
    out = xp.zeros(7, a.dtype)
    out[xp.arange(3) * 2] = a[0, 0, :3]
    xp.add.at(out, xp.arange(40) % 7, a[0, 0])
    return out


def _positive(xp, a):
    return a @ a.mT / 40 + xp.eye(a.shape[-2], dtype=a.dtype)


def _rebuilt(xp, a):
    values, vectors = xp.linalg.eigh(a)
    return vectors * values[..., None, :] @ vectors.mT


def _triangular(xp, a, b):
    if xp is np:
        return scipy.linalg.solve_triangular(a, b, lower=True)
    import cupyx.scipy.linalg

    return cupyx.scipy.linalg.solve_triangular(a, b, lower=True)


# Each takes an array of shape (3, 35, 40).
OPERATIONS = {
    "reductions": lambda xp, a: a.sum(axis=1) + a.max() + a.argmin(),
    "scans": lambda xp, a: a.cumsum().reshape(a.shape) + a.cumsum(axis=2),
    "mask": lambda xp, a: a[a > 0],
    "sorts": lambda xp, a: xp.sort(a) + a.argsort() + xp.lexsort(a[0]),
    "partition": lambda xp, a: xp.sort(xp.partition(a.reshape(2, -1), 4)[:, :5]),
    "scatter": _scattered,
    "products": lambda xp, a: a @ a.mT + a[0] @ a[1].T + (a[:, None] @ a.mT)[1],
    "eigh": lambda xp, a: _rebuilt(xp, _positive(xp, a)) + _rebuilt(xp, _positive(xp, a[0])),
    "cholesky": lambda xp, a: sum(xp.linalg.cholesky(_positive(xp, x)) for x in (a, a[0])),
    "solve": lambda xp, a: sum(xp.linalg.solve(_positive(xp, x), x) for x in (a, a[0])),
    "inverse": lambda xp, a: sum(xp.linalg.inv(_positive(xp, x)) for x in (a, a[0])),
    "triangular": lambda xp, a: sum(_triangular(xp, _positive(xp, x), x) for x in (a, a[0])),
    "qr": lambda xp, a: xp.matmul(*xp.linalg.qr(a[0].T)),
    "svd": lambda xp, a: xp.matmul(*xp.linalg.svd(a[0], full_matrices=False)[::2]),
}
IN_FLOAT32 = ("products", "eigh", "cholesky", "solve", "triangular")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((n, "float64") for n in OPERATIONS), *((n, "float32") for n in IN_FLOAT32)],
)
def test_cupy_gives_numpys_result(cupy, name, dtype):
    array = np.random.default_rng(0).normal(size=(3, 35, 40)).astype(dtype)
    got, expected = OPERATIONS[name](cupy, cupy.asarray(array)), OPERATIONS[name](np, array)
    assert got.dtype == expected.dtype
    allowed = 100 * np.finfo(dtype).eps * abs(expected).max()
    np.testing.assert_allclose(got.get(), expected, rtol=0, atol=allowed)


MIXED = """
#define KERNEL extern "C" __global__ void
template <class T> __device__ T twice(T x) { return 2 * x; }
KERNEL reverse(double* x) {
    __shared__ double held[64];
    held[threadIdx.x] = x[blockIdx.x * 64 + threadIdx.x];
    __syncthreads();
    x[blockIdx.x * 64 + threadIdx.x] = held[63 - threadIdx.x];
}
KERNEL total(const double* x, double* sum) {
    atomicAdd(sum, twice(rsqrt(x[blockIdx.x * 64 + threadIdx.x])));
}
"""


def test_one_module_holds_kernels_with_and_without_barriers(cupy):
    module, numbers = cupy.RawModule(code=MIXED), np.arange(1.0, 193).reshape(3, 64)
    array, total = cupy.asarray(numbers), cupy.zeros(1)
    module.get_function("reverse")((3,), (64,), (array,))
    module.get_function("total")((3,), (64,), (array, total))
    np.testing.assert_array_equal(array.get(), numbers[:, ::-1])
    assert total.item() == pytest.approx(2 * (numbers**-0.5).sum(), rel=1e-14)
    assert build.kernel_names(MIXED) == ["reverse", "total"]


def test_launches_waits_and_bytes_are_counted(machine, cupy):
    array = cupy.asarray(np.ones((10, 20)))
    assert float((array @ array.T).sum()) == 2000
    assert machine.launches == {"cublas gemm float64": 1, "cupy_sum": 1}
    assert machine.multiply_adds == {"float64": 2000}
    assert (machine.uploads.total(), machine.downloads) == (1600, [8])
    ((line, count),) = machine.waits.items()
    assert line.startswith("gpu/test_runtime.py:") and count == 1


def test_new_memory_is_not_zero(machine, cupy):
    assert np.isnan(cupy.empty(10**5).get()).all()


def test_a_call_that_is_not_mocked_fails_by_name(machine, cupy, capfd):
    with pytest.raises(RuntimeError, match=r"cudaMallocManaged.*not mocked"):
        cupy.cuda.malloc_managed(8)
    assert "cudaMallocManaged" in machine.faults.pop()
    assert "cudaMallocManaged" in capfd.readouterr().err


@pytest.mark.parametrize(("grid", "block"), [((1, 2**16), 64), ((1,), 2048)])
def test_a_launch_that_a_card_refuses_is_refused(machine, cupy, grid, block):
    with pytest.raises(cupy.cuda.driver.CUDADriverError):
        cupy.RawKernel(MIXED, "reverse")(grid, (block,), (cupy.empty(64),))
