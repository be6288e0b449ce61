"""Drawing with matplotlib, imported on first use. This layer sees only arrays and labels."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib: install survform with its extra, [plot].") from error
