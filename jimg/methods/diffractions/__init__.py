"""Velocity from the diffractions in a section of one offset."""
