// The kernels other than the Gram matrix's. A slab of theirs has one quad for each thread.
#pragma once

#include "../common/hash.h"
#include "../solvers/mgda3.h"
#include "loads.cuh"

namespace mgda {
namespace {

// In float64: near a stationary point the terms cancel, and what is left must still descend.
__global__ void combine_kernel(Table table, const double* weights, const Buffer* results) {
  for_each_slab(table, [&](int64_t column, int64_t start) {
    const int64_t length = table.lengths[column], at = start + threadIdx.x * kQuad;
    if (at >= length) return;
    double sums[kQuad] = {};
    for (int64_t task = 0; task < table.tasks; ++task) {
      const Buffer buffer = table.buffers[column * table.tasks + task];
      if (weights[task] == 0 || !buffer.data) continue;
      const Quad<double> x = load_quad<double>(buffer, at, length);
      for (int i = 0; i < kQuad; ++i) sums[i] += weights[task] * x.at[i];
      MGDA_COUNT(float64_operations, 2 * kQuad);
    }
    with_elements(results[column], [&](auto* out) {
      for (int i = 0; i < kQuad; ++i) {
        if (at + i >= length) break;
        store(sums[i], out + at + i);
        MGDA_COUNT(bytes, sizeof(*out));
      }
    });
  });
}

// The table has one task.
template <typename Real>
__global__ void sketch_kernel(Table table, const int64_t* keys, Real* sketch, int64_t buckets) {
  for_each_slab(table, [&](int64_t column, int64_t start) {
    const int64_t length = table.lengths[column], at = start + threadIdx.x * kQuad;
    const Quad<Real> x = load_quad<Real>(table.buffers[column], at, length);
    const RunHash hash = hash_run(keys[column], at / kRun, buckets);
    for (int i = 0; i < kQuad; ++i) {
      if (at + i >= length) break;
      const int lane = int(at % kRun) + i;
      atomicAdd(sketch + (hash.first_bucket + lane) % buckets,
                (hash.signs >> lane) & 1u ? -x.at[i] : x.at[i]);
    }
  });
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
