"""What each command's page says."""
