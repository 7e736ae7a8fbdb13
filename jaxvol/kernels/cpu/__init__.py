"""Scans rewritten and fused so that they run fast on a CPU."""
