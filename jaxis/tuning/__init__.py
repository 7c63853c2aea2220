"""tune: objectives, tempering, the optax step, grid refinement, and the loop that runs them."""
