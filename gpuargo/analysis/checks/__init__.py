"""Each float is predicted from the others, which shows bad sensors and the true size of errors."""
