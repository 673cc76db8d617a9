"""Fitting and kriging of residuals; and the estimators, scores and interface that the analysis shares."""
