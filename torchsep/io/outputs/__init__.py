"""Results on disk, their index, plots and the report."""
