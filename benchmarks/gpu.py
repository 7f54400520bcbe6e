"""Batches of fits on this machine's accelerator, checked against its CPU.

    python -m benchmarks.gpu

It needs only jaxest with its `cuda` extra. Please send us the table that it prints.
"""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks import batches
from benchmarks.harness import seconds, table

WORK = {
    "10,000 Monod cultures": (
        batches.culture_model,
        batches.culture_data,
        batches.cultures,
        10_000,
    ),
    "100,000 Gaussian peaks": (batches.peak_model, batches.peak_data, batches.peaks, 100_000),
}


def _work(name: str, path: str) -> None:
    model, data, measured, count = WORK[name]
    given = model(), data(measured(count))
    (first, _), (again, found) = (seconds(lambda: batches.by_jaxest(*given)) for _ in range(2))
    np.savez(path, found=found, times=[first, again], device=jax.devices()[0].device_kind)


def _in_a_process(name: str, **environment: str) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "found.npz"))
        command = [sys.executable, "-m", "benchmarks.gpu", name, path]
        subprocess.run(command, env=os.environ | environment | {"JAXEST_CACHE": "0"}, check=True)
        return dict(np.load(path))


def against_the_cpu() -> None:
    rows, agree = [], True
    for name in WORK:
        cpu = _in_a_process(name, JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1")
        rows.append((name, f"{os.cpu_count()} cores", "float64", *cpu["times"], "", "", ""))
        for kind, double, most in ("float64", "1", 0.01), ("float32", "0", 0.1):
            own = _in_a_process(name, JAX_ENABLE_X64=double)
            gaps = [float(gap.max()) for gap in batches.gaps(cpu["found"], own["found"])]
            agree &= (is_same := max(gaps) < most)
            verdict = "agrees" if is_same else "DISAGREES"
            rows.append((name, str(own["device"]), kind, *own["times"], *gaps, verdict))
    header = "", "Device", "Type", "First, s", "Again, s", "Estimates differ by, std. errors"
    title = f"JAX {jax.__version__}, Python {platform.python_version()}, {platform.machine()}"
    table(title, (*header, "Std. errors differ by", ""), rows)
    if not agree:
        raise SystemExit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    _work(*sys.argv[1:]) if sys.argv[1:] else against_the_cpu()
