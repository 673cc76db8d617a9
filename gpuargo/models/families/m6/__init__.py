"""m6: the paper's model in space and time, with ranges that vary with depth."""
