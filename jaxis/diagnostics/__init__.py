"""Whether an estimate can be trusted: flags, the Pareto tail, and the proposal's support."""
