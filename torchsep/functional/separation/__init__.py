"""Beams and gains. The paper's last two steps are `geometric_separation` and `post_filter`."""
