"""Small dense factorisations: the one place that chooses between Cholesky and QR."""
