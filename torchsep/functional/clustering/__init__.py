"""Groups time-frequency points by where they come from, which gives each source a mask."""
