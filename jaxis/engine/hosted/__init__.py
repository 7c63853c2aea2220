"""The engine in parts that a method can drive from the host: point sets, batches of given points, and moments."""
