"""Run the benchmarks, each in a process of its own, and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

BENCHMARKS = (
    "first_answer.readme",
    "first_answer.against_release",
    "versions.once_compiled",
    "forks.gains",
    "fermenter.step",
    "fermenter.drift",
    "fermenter.unscented",
    "fermenter.online",
    "fermenter.exported",
    "linear.gaps",
    "linear.sizes",
    "linear.continuous",
    "scale.cold_start",
    "scale.starts",
    "scale.samples",
    "batches.monod_cultures",
    "batches.gaussian_peaks",
    "batches.scaling",
    "batches.own_gradients",
    "campaigns.coverage",
    "campaigns.scaling",
    "campaigns.against_nlmixr2",
    "campaigns.soft_sensor",
    "hybrid.training",
    "hybrid.rate_laws",
    "reactor.against_scipy",
    "uloop.papers_scheme",
    "uloop.spellings",
    "uloop.default_integrator",
    "uloop.gradient",
    "fitting.gradient_modes",
    "fitting.ion_exchange",
    "fitting.em",
    "nist.certified",
    "oscillators.from_poor_starts",
    "multistart.against_fides",
    "posterior.against_numpyro",
    "petab.gradients",
    "design.feed",
    "methods.moving_horizon",
    "methods.ensemble",
    "methods.particles",
    "reading.million_rows",
    "reading.awkward_files",
    "reading.following",
    "reading.command_line",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any part of a name among: {', '.join(BENCHMARKS)}"
    )
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        module, function = arguments.here.split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        return
    chosen = [b for b in BENCHMARKS if any(name in b for name in arguments.names or [""])]
    if not chosen:
        parser.error("no benchmark has such a name")
    import jax

    print(
        f"{os.cpu_count()} cores, {platform.machine()}, {jax.devices()[0].device_kind}; Python "
        f"{platform.python_version()}, JAX {jax.__version__}.",
        flush=True,
    )
    os.environ["JAXEST_CACHE"] = "0"  # Compile times are those of a first use.
    codes = [
        subprocess.call([sys.executable, "-m", "benchmarks", "--here", name]) for name in chosen
    ]
    sys.exit(any(codes))


if __name__ == "__main__":
    main()
