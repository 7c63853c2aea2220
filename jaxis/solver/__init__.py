"""solve: explore, choose, freeze, estimate."""
