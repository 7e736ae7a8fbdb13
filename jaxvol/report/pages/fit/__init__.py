"""The page of one fit or posterior."""
