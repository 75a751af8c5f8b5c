"""`BemEstimator`: its model of the channel, and its filters for one symbol and for a window of them."""
