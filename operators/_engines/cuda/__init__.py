"""The engine for CuPy, on fused CUDA kernels. Importing its modules imports CuPy."""
