"""The change of variables that centres and scales a table."""
