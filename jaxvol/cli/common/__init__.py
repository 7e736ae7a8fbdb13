"""What the commands share: options, the terminal and the output folder."""
