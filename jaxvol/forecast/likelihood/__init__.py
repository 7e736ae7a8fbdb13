"""The daily models that are fitted by maximum likelihood."""
