"""Velocity estimation."""
