"""The native kernels, which only speed up the JAX code: the CPU engine and the CUDA kernel."""
