"""The fourth stage: which proposal is best, and whether it misses anything."""
