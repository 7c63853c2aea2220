"""The fifth stage: fresh draws from the frozen proposal."""
