"""Example models, and scripts that fit them."""
