"""Predicting and removing multiples."""
