"""One file for each command, with its `add_arguments` and its `run`. The docstring is its help.

Every file here is loaded for `--help`, so none imports torch at the top. Public names come from
`torchtex`, which loads them on first use, and private ones are imported inside the functions.
"""
