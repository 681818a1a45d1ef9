"""Kirchhoff migration and demigration, and the constant-velocity cube."""
