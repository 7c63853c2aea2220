"""Draws from a law, and what is kept of them."""
