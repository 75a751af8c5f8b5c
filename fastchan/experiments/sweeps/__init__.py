"""Link sweeps: one trial, the sums and their intervals, the checkpoint, and the loop over them."""
