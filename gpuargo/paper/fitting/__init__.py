"""How the models of residuals are fitted: by maximum likelihood, or by a composite likelihood under a prior."""
