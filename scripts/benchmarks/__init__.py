"""The jobs of benchmark.py. Each takes the files to work on, and the options."""
