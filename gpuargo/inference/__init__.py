"""Fitting, prediction, simulation and scores, on points held in memory."""
