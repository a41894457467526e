"""What the numerics run on: compiling, the kernel cache, threads, locks and array types."""
