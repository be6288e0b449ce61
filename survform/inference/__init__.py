"""What all results share. Only this layer knows statsmodels' internals."""
