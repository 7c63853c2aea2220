"""The second stage: finding where the mass is."""
