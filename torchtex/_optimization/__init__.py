"""Texture optimization (Kwatra et al. 2005)."""

from torchtex._released import moved_from

__getattr__ = moved_from(__name__)
