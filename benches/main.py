"""Runs the benchmarks that are named, or all. `scripts/bench` prepares what they need."""

import sys

import deploys
import footprint
import growth
import throughput
from rig import Rig

ALL = [
    deploys.push, deploys.ssh, deploys.rollback,
    throughput.acknowledgements, throughput.proxy, throughput.reloads,
    footprint.idle, footprint.huge, footprint.flood, footprint.soak,
    growth.growth,
]

if __name__ == "__main__":
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"error: there is no benchmark {', '.join(unknown)}: choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        with Rig() as rig:
            known[name](rig)
