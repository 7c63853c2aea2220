"""What every layer stands on: pytrees, argument checks, random bits and user functions."""
