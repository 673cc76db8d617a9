"""The arithmetic of likelihoods and kriging, in NumPy, on a CPU and on a GPU."""
