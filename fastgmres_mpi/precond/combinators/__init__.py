"""Ways to make a preconditioner from others."""
