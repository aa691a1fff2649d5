"""Parallel controllable synthesis (Lefebvre and Hoppe 2005)."""
