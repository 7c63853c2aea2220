"""Replicates over every device of several machines. Start this file once on each of them:

    srun python cluster.py                      # Slurm, which JAX detects
    python cluster.py HOST:PORT COUNT INDEX     # by hand; HOST is the machine with INDEX 0

Started alone, it uses this machine's devices.
"""

import os
import sys

import jax

import jaxis

if sys.argv[1:]:
    jax.distributed.initialize(sys.argv[1], num_processes=int(sys.argv[2]), process_id=int(sys.argv[3]))
elif int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
    jax.distributed.initialize()

mesh = jax.make_mesh((jax.device_count(),), ("replicates",))
problem = jaxis.Probability(lambda x: x, jaxis.Normal(0.0, 1.0), threshold=4.0)
runs = jaxis.replicate(jax.random.key(0), problem, jaxis.Normal(4.0, 1.0), n=10_000, replicates=4096, mesh=mesh)
if jax.process_index() == 0:  # Every process holds the whole result.
    print(runs)
