"""The benchmark's measurement, as it would run on a card."""

import pytest

from bench.speed import measure
from tests.molecules import occupied


@pytest.mark.parametrize("method", ["npl", "boys", "ibo"])
def test_a_row_on_the_gpu_has_the_cpus_optimum(cupy, method):
    on_gpu, on_cpu = (measure.run_gpuloc(*occupied("ethene"), method, d) for d in ("cuda", "cpu"))
    assert on_gpu["stable"] and on_gpu["value"] == pytest.approx(on_cpu["value"], abs=1e-9)
    assert on_gpu["phases"]["gradients"] < on_gpu["seconds"]
