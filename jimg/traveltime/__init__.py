"""Traveltime operators."""
