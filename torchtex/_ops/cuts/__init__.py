"""Joining patches along minimum cuts."""
