"""What synthesizers return, and how it is rendered."""
