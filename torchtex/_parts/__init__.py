"""The public modules that the solvers are built from."""
