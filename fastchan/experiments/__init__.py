"""Link sweeps, and the experiments of the papers."""
