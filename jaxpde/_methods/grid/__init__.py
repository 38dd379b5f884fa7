"""Implicit finite differences on a grid fitted to the problem. `method.py` is the algorithm."""
