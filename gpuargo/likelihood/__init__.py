"""The Vecchia likelihood: conditioning blocks, and the backends that evaluate them."""
