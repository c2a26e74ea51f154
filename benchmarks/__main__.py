"""Run the benchmarks and print their tables: ``python -m benchmarks [SECTION ...]``."""

import argparse
import os
import platform

import jax
import scipy

from benchmarks import (
    accelerator,
    compiling,
    designs,
    first_call,
    generated,
    hard_solves,
    many_specs,
    reliability,
    report_examples,
    rough,
    scale,
    simulators,
    speed,
    waits,
)
from benchmarks.jobs import foundry, netlists, tables
from benchmarks.ranges import sections as exploring
from benchmarks.unsized import section as unsized
from benchmarks.yields import section as yielding

SECTIONS = {
    section.__name__: section
    for section in (
        waits.sizes,
        hard_solves.random_starts,
        hard_solves.equalisers,
        many_specs.specs,
        compiling.compiling,
        waits.counts,
        exploring.ranges,
        exploring.cores,
        exploring.unaided,
        exploring.barker,
        first_call.first,
        speed.single,
        speed.constrained,
        speed.batches,
        speed.derivatives,
        scale.large,
        scale.growth,
        simulators.simulators,
        tables.jobs,
        tables.toleranced,
        netlists.netlists,
        foundry.foundry,
        unsized.unsized,
        unsized.converter,
        yielding.yields,
        yielding.rare,
        designs.design,
        designs.band_pass,
        report_examples.examples,
        report_examples.flopt2,
        reliability.reliability,
        generated.generated,
        rough.rough,
        accelerator.gpu_explore,
        accelerator.gpu_multistart,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"all, or any of: {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)  # first calls must compile
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
        f"JAX {jax.__version__}, SciPy {scipy.__version__}\n"
    )
    for name in names:
        print(f"## {name}\n\n{SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name]()
        jax.clear_caches()


if __name__ == "__main__":
    main()
