"""The first job: the paper's models of residuals, from the mean field to spread and correlation by depth."""
