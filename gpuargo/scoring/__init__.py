"""Scores on withheld profiles, and the baselines that models are scored against."""
