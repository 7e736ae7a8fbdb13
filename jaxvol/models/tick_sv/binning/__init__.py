"""From ticks to the sums of each bin: `rows`, `changes`, `jumps`, `preaveraging`, then `bins`."""
