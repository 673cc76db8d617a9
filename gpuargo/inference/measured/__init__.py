"""Fitting and kriging for families that take measured values."""
