"""From points to estimates: the optimiser, and the estimators that use it."""
