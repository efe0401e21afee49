"""`ActiveSetNewton`, and its parts, which paths and the subset search use too."""
