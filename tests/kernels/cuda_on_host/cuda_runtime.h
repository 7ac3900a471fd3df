// Enough of CUDA to run the library on the host: a thread for each thread, one block at a time.
#pragma once

#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

inline struct {
  std::atomic<long> uploads, loads, bytes, shared_bytes, multiply_adds, float64_operations;
} counts;

#define MGDA_COUNT(counter, amount) counts.counter.fetch_add(amount, std::memory_order_relaxed)

struct dim3 {
  unsigned x = 1, y = 1, z = 1;
};

inline thread_local dim3 threadIdx, blockIdx;
inline dim3 blockDim, gridDim;
inline std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }

template <typename Real>
void atomicAdd(Real* address, Real value) {
  std::atomic_ref<Real>(*address) += value;
}

using cudaStream_t = void*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };

inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

template <typename Kernel, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel,
                               Arguments... arguments) {
  const dim3 grid = gridDim = config->gridDim;
  const unsigned threads = (blockDim = config->blockDim).x;
  if (!grid.x || grid.y > 65535 || grid.z > 65535 || threads > 1024)
    return cudaErrorInvalidConfiguration;
  std::barrier<> barrier(threads);
  block_barrier = &barrier;
  std::vector<std::jthread> block;
  for (unsigned thread = 0; thread < threads; ++thread) {
    block.emplace_back([=] {
      threadIdx = {thread, 0, 0};
      for (unsigned n = 0; n < grid.x * grid.y * grid.z; ++n) {
        blockIdx = {n % grid.x, n / grid.x % grid.y, n / grid.x / grid.y};
        kernel(arguments...);
        __syncthreads();
      }
    });
  }
  return cudaSuccess;
}
