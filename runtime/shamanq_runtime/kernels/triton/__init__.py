"""GPU kernels that read the packed bits as they lie in the file. See docs/gpu.md."""
