"""Our own decoder on the Triton kernels. It needs torch and triton, and not transformers."""
