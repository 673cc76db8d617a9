"""A fitted model as kriging takes it: its parameters, its fields, and the wide priors beside them."""
