"""Operating conditions: load histories and samples drawn from them."""
