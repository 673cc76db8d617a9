"""What is made from a run: predictions, maps, series and their files."""
