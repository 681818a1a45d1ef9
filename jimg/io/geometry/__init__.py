"""Positions from files beside the data: SPS, tables of stations, and elevation profiles."""
