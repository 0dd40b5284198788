"""Makes `tests.harness` importable, ahead of any installed package of this name."""
