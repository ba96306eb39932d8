"""Measure the speed of the solver, the envs and the simulator. Needs the `bench` extra and Linux.

python benchmarks/speed              # everything; leave the machine otherwise idle
python benchmarks/speed envs scale   # some parts
"""

import argparse
import os

# The numerical libraries read these when they load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import envs
import limits
import own_model
import scale
import simulation
import solver
import start

PARTS = {
    "peers": solver.against_storm,
    "scale": scale.against_states,
    "million": scale.a_million_states,
    "warm": solver.warm_starts,
    "evaluate": solver.evaluate_a_network,
    "envs": envs.against_cartpole,
    "queues": envs.ten_and_a_hundred_queues,
    "own-model": own_model.against_built_in,
    "start-up": start.start_up,
    "simulate": simulation.against_ciw,
    "cores": simulation.second_core,
    "limits": limits.distances,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    for name in set(names) - set(PARTS):
        parser.error(f"unknown part {name!r}; choose from {', '.join(PARTS)}")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()
