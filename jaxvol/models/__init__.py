"""The intraday models, a folder for each family, and what several of them share."""
