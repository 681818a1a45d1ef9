"""Grids, geometry, linear operators, solvers and devices."""
