"""m4: residuals in space and time, as a sum of separable components."""
