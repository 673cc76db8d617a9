"""The Vecchia likelihood: orderings and blocks."""
