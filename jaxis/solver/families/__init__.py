"""The families of proposals that `solve` fits, one to a file. `base.Law` is their interface."""
