"""The third stage: fitting proposals to what was found."""
