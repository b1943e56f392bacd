"""The engine of full-precision least squares: preconditioned conjugate gradients, refined."""
