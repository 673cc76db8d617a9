"""What the fits themselves say, from region to region."""
