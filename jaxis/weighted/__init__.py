"""Points with log weights, and what can be computed from them."""
