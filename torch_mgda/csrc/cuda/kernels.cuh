// The CUDA kernels. They use only what tests/kernels/cuda_on_host/shim.h also provides, so the
// same source runs on the host in the tests.
#pragma once

#include "../common/hash.h"
#include "../solvers/mgda3.h"
#include "table.h"

namespace mgda {
namespace {

__device__ inline int64_t first_index() { return int64_t(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline int64_t index_stride() { return int64_t(gridDim.x) * blockDim.x; }

__device__ inline double load(Buffer buffer, int64_t index) {
  double value = 0;
  if (buffer.data) with_elements(buffer, [&](const auto* data) { value = widen(data[index]); });
  return value;
}

// The sum over the block, as a tree of fixed shape. Every thread must call it.
__device__ inline double block_sum(double value) {
  __shared__ double values[kThreads];
  __syncthreads();
  values[threadIdx.x] = value;
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    __syncthreads();
    if (threadIdx.x < half) values[threadIdx.x] += values[threadIdx.x + half];
  }
  __syncthreads();
  return values[0];
}

// Returns whether any of the tile's tasks has a gradient for this column.
__device__ inline bool read_tile(const Table& table, int64_t column, int64_t first, Buffer* tile) {
  bool any = false;
  for (int i = 0; i < kGramTile; ++i) {
    tile[i] = first + i < table.tasks ? table.buffers[column * table.tasks + first + i] : Buffer{};
    any = any || tile[i].data;
  }
  return any;
}

// Grid (parts, tiles, tiles). Writes the upper tiles of `partial`, which is (parts, m, m).
__global__ void gram_partial_kernel(Table table, double* partial) {
  if (blockIdx.y > blockIdx.z) return;
  const int64_t m = table.tasks, top = blockIdx.y * kGramTile, left = blockIdx.z * kGramTile;
  double sums[kGramTile][kGramTile] = {};
  for (int64_t column = 0; column < table.columns; ++column) {
    Buffer xs[kGramTile], ys[kGramTile];
    if (!read_tile(table, column, top, xs) || !read_tile(table, column, left, ys)) continue;
    for (int64_t at = first_index(); at < table.lengths[column]; at += index_stride()) {
      double y[kGramTile];
      for (int j = 0; j < kGramTile; ++j) y[j] = load(ys[j], at);
      for (int i = 0; i < kGramTile; ++i) {
        const double x = top == left ? y[i] : load(xs[i], at);
        for (int j = 0; j < kGramTile; ++j) sums[i][j] += x * y[j];
      }
    }
  }
  for (int i = 0; i < kGramTile; ++i) {
    for (int j = 0; j < kGramTile; ++j) {
      if (top + i >= m || left + j >= m) continue;  // the same for the whole block
      const double sum = block_sum(sums[i][j]);
      if (threadIdx.x == 0) partial[(blockIdx.x * m + top + i) * m + left + j] = sum;
    }
  }
}

// Adds the parts in order, without atomics, so that a rerun gives the same bits.
__global__ void gram_total_kernel(const double* partial, int64_t parts, int64_t m, double* gram) {
  for (int64_t at = first_index(); at < m * m; at += index_stride()) {
    const int64_t i = at / m, j = at % m, upper = i <= j ? at : j * m + i;
    double sum = 0;
    for (int64_t part = 0; part < parts; ++part) sum += partial[part * m * m + upper];
    gram[at] = sum;
  }
}

__global__ void combine_kernel(Table table, const double* weights, const Buffer* results) {
  for (int64_t column = 0; column < table.columns; ++column) {
    const Buffer* rows = table.buffers + column * table.tasks;
    for (int64_t at = first_index(); at < table.lengths[column]; at += index_stride()) {
      double sum = 0;
      for (int64_t task = 0; task < table.tasks; ++task) {
        if (weights[task] != 0 && rows[task].data) sum += weights[task] * load(rows[task], at);
      }
      with_elements(results[column], [&](auto* out) { store(sum, out + at); });
    }
  }
}

// The table has one task. A warp's 32 additions go to consecutive buckets.
template <typename Real>
__global__ void sketch_kernel(Table table, const int64_t* keys, Real* sketch, int64_t buckets) {
  for (int64_t column = 0; column < table.columns; ++column) {
    for (int64_t at = first_index(); at < table.lengths[column]; at += index_stride()) {
      const RunHash hash = hash_run(keys[column], at / kRun, buckets);
      const int lane = int(at % kRun);
      const Real value = Real(load(table.buffers[column], at));
      atomicAdd(sketch + (hash.first_bucket + lane) % buckets,
                (hash.signs >> lane) & 1u ? -value : value);
    }
  }
}

// The solvers are sequential, and run in one thread.
__global__ void min_norm_kernel(Gram gram, double* scratch, double* weights) {
  MinNorm(gram, scratch).solve(weights);
}

__global__ void mgda3_kernel(Gram gram, double tol, double noise, double* scratch,
                             Mgda3Result out) {
  Mgda3(gram, tol, noise, scratch, out).solve();
}

}  // namespace
}  // namespace mgda
