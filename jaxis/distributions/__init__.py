"""Distributions: immutable pytrees that serve as targets and as proposals."""
