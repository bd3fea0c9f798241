"""From influence or replicates to intervals that can be trusted."""
