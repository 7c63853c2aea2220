"""What every stage is given: the problem in standard-normal coordinates, and what may be spent on it."""
