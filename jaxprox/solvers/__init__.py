"""One method a file, and the parts that they share."""
