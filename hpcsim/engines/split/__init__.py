"""The `split` method: a clock on every site, in overlapping tiles that ranks can share."""
