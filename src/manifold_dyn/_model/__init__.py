"""The problem: covariance, teacher, start, loss, gradient and what is observed."""
