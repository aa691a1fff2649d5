"""Finding the windows or offsets of a source that best match a query."""

from torchtex._released import moved_from

__getattr__ = moved_from(__name__)
