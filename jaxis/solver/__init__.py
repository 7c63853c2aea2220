"""solve: the host steers in NumPy's float64, and the device only evaluates the user's function."""
