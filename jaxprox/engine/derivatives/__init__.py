"""The derivatives that are attached to a solution after it has been found."""
