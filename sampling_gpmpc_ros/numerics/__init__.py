"""Code generation: one definition of a per-sample program, compiled for the CPU or for CUDA."""
