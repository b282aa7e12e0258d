"""Measurements of fluidbed itself. `make bench` and `make papers` run them."""
