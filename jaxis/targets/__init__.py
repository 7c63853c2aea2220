"""Targets that are not distributions: volumes, unnormalised densities and numpyro's models."""

from jaxis.targets.regions import Unnormalized

__all__ = ["Unnormalized"]
