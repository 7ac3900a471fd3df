// Enough of CUDA to run the kernels on the host: a thread for each thread, one block at a time.
#pragma once

#include <atomic>
#include <barrier>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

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

template <typename Kernel, typename... Arguments>
void launch(Kernel kernel, dim3 grid, unsigned threads, Arguments... arguments) {
  gridDim = grid;
  blockDim = {threads};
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
}
