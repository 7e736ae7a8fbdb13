"""Side-by-side benchmarks, one module a subject."""
