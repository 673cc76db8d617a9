"""The statistics that both jobs use: the optimiser, standard errors, calibration, kriging and simulation."""
