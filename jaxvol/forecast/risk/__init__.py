"""Value at risk from the last price to any end, and its tests."""
