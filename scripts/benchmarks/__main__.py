import argparse
import os

from benchmarks import accuracy, fits, kernels, products, ranks, release, samplets, scaling, scans, surfaces
from benchmarks.harness import CORES

BENCHMARKS = {
    function.__name__: function
    for function in (
        fits.britain,
        fits.laocoon,
        fits.avx2,
        fits.small,
        release.progress,
        release.deviations,
        release.start,
        kernels.splines,
        kernels.sums,
        products.products,
        products.limits,
        products.roots,
        samplets.compression,
        samplets.growth,
        samplets.factorisation,
        scaling.reading,
        scaling.sites,
        scaling.efficiency,
        ranks.scale,
        ranks.balance,
        scaling.estimates,
        surfaces.figure6,
        surfaces.recipe,
        surfaces.quality,
        scans.scans,
        scans.million,
        accuracy.accuracy,
        accuracy.choosing,
    )
}

parser = argparse.ArgumentParser(
    prog="scripts/benchmark",
    description="Runs hpcdual and its peers in turn. Use an idle Linux machine.",
    epilog="\n".join(f"{name:<15}{function.__doc__}" for name, function in BENCHMARKS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("names", nargs="*", metavar="NAME", help="the benchmarks to run; all by default")
parser.add_argument("--data", metavar="DIR", help="the folder with the files that docs/performance.md lists")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"no benchmark is called {', '.join(unknown)}")
if arguments.data:
    os.environ["HPCDUAL_DATA"] = arguments.data
for name in arguments.names or BENCHMARKS:
    print(f"{name}, on {CORES} cores: {BENCHMARKS[name].__doc__}", flush=True)
    try:
        BENCHMARKS[name]()
    except FileNotFoundError as missing:
        print(f"  not run: {missing}")
