"""What the algorithms stand on: linear algebra, levels, blocks of bands and precision."""
