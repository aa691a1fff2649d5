"""Finding the windows or offsets of a source that best match a query."""
