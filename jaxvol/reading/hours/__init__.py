"""When the market was open: what a calendar says, held against what the data show."""
