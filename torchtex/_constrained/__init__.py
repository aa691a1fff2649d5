"""Constrained texture synthesis by energy minimization (Ramanarayanan and Bala 2007)."""
