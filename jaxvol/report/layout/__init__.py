"""The one system of pages: their shape, style, checks and charts, with their scripts."""
