// Marks the functions that the CPU library and the CUDA kernels both compile.
#pragma once

#ifdef __CUDACC__
#define MGDA_SHARED __host__ __device__
#else
#define MGDA_SHARED
#endif
