"""Inverse texture synthesis (Wei et al. 2008)."""

from torchtex._released import moved_from

__getattr__ = moved_from(__name__)
