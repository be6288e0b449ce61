"""One model and its results a file: design, then numerics, then results."""
