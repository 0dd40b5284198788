"""Fitting a model several times over: by other methods, or across a grid of assumptions."""
