#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "kernels.cuh"
#include "launch.h"

namespace mgda {
namespace {

void check(cudaError_t error) {
  if (error == cudaSuccess) return;
  throw std::runtime_error(std::string("torch_mgda: CUDA error: ") + cudaGetErrorString(error));
}

template <typename Kernel, typename... Arguments>
void launch(void* stream, Kernel kernel, dim3 grid, int threads, Arguments... arguments) {
  kernel<<<grid, threads, 0, static_cast<cudaStream_t>(stream)>>>(arguments...);
  check(cudaGetLastError());
}

}  // namespace

// The runtime stages pageable memory before it returns, so the caller may free `host` at once.
void Launcher::upload(const void* host, size_t bytes, void* device) const {
  check(cudaMemcpyAsync(device, host, bytes, cudaMemcpyHostToDevice,
                        static_cast<cudaStream_t>(stream)));
}

void Launcher::gram(Table table, int parts, double* partial, double* result) const {
  const int64_t m = table.tasks;
  const unsigned tiles = unsigned(gram_tiles(m));
  launch(stream, gram_partial_kernel, dim3(parts, tiles, tiles), kThreads, table, partial);
  launch(stream, gram_total_kernel, blocks_for(m * m), kThreads, partial, parts, m, result);
}

void Launcher::combine(Table table, int blocks, const double* weights,
                       const Buffer* results) const {
  launch(stream, combine_kernel, blocks, kThreads, table, weights, results);
}

void Launcher::sketch(Table table, int blocks, const int64_t* keys, Buffer out,
                      int64_t buckets) const {
  if (out.dtype == Dtype::kFloat64) {
    launch(stream, sketch_kernel<double>, blocks, kThreads, table, keys,
           static_cast<double*>(out.data), buckets);
  } else {
    launch(stream, sketch_kernel<float>, blocks, kThreads, table, keys,
           static_cast<float*>(out.data), buckets);
  }
}

void Launcher::min_norm(const Gram& gram, double* scratch, double* weights) const {
  launch(stream, min_norm_kernel, 1, 1, gram, scratch, weights);
}

void Launcher::mgda3(const Gram& gram, double tol, double noise, double* scratch,
                     Mgda3Result out) const {
  launch(stream, mgda3_kernel, 1, 1, gram, tol, noise, scratch, out);
}

}  // namespace mgda
