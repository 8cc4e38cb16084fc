"""The fused CUDA kernel, which takes over the first stage of L-BFGS on an NVIDIA GPU."""
