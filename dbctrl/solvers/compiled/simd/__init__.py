"""What all kernels are built from: SIMD types, compilation, threads and array layouts."""
