"""Run by test_devices.py: prints results from several simulated devices, or as one of two processes."""

import json
import sys

import jax

if sys.argv[1:]:
    address, process = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, int(process), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
elif __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)

import jax.numpy as jnp
import numpy as np

import jaxis as jx


def results(meshes):
    key, tail, folded = jax.random.key(0), jx.gallery.get("tail-4"), jx.gallery.get("folded-normal")
    runs = jx.replicate(key, tail.problem, tail.textbook, n=2000, replicates=11, mesh=meshes[0])
    found = [*runs.values, *runs.stderrs]
    for mesh, example, proposal, points in (
        (meshes[1], tail, tail.textbook, "latin"),
        (meshes[2], folded, folded.start, "iid"),
    ):
        one = jx.estimate(key, example.problem, proposal, n=50_003, points=points, mesh=mesh, chunk_size=5000)
        # khat is compared in absolute terms.
        found += [one.value, one.stderr, one.ess, 100 + one.khat, one.evaluations]

    def mean(loc):
        return jx.estimate(key, jx.Expectation(lambda x: x, jx.Normal(loc, 1)), n=1000, mesh=meshes[0]).value

    def fit(x, data):
        return jnp.sum((data - x) ** 2)

    data = np.arange(8, dtype="float32")
    if meshes[0] is not None and jax.process_count() == 1:
        data = jax.device_put(data, jax.NamedSharding(meshes[0], jax.P("i")))
    sharded = jx.Expectation(fit, jx.Normal(0, 1), args=(data,))
    found += [jax.grad(mean)(0.0), *(jx.estimate(key, sharded, n=1000, mesh=mesh).value for mesh in (None, meshes[0]))]
    tuned = jx.tune(key, tail.problem, tail.textbook, steps=10, n=1001, mesh=meshes[1])
    solved = jx.solve(key, folded.problem, budget=20_000, mesh=meshes[0])
    assert abs(solved.value - folded.exact) < 5 * solved.stderr < 1e-3
    found += [tuned.proposal.loc, tuned.proposal.scale, solved.value]
    return [float(number) for number in found]


if __name__ == "__main__":
    explicit, square = (
        jax.make_mesh((4,), ("i",)),
        jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b")),
    )
    print("results", json.dumps(results([explicit, square, explicit])))
