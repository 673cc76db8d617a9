"""What gridded fields add to the analysis: a first guess to depart from, and covariates to regress on."""
