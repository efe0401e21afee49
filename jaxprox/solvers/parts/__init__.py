"""What the methods are assembled from."""
