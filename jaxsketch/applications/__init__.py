"""What the papers build with the solvers: the Lasso, classifiers, covariances and more."""
