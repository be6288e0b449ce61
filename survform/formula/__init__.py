"""Formula and data to one validated design. Only this layer knows formulaic, patsy and dtypes."""
