// The Gram matrix. A block copies a slab to shared memory, and its threads multiply it out from
// there, so up to kBand tasks read the Jacobian once. The order of every sum depends on the shapes
// alone, and there are no atomics: a rerun gives the same bits.
#pragma once

#include "loads.cuh"

namespace mgda {
namespace {

// A thread adds this many quads' products in `Real` before it moves them to its float64 sums.
constexpr int kQuadsPerSum = 64;

struct GramWork {
  double* partial;        // (blocks, m, m); the upper triangles are written
  int32_t* nonzero;       // by task: whether any element is
  const double* earlier;  // the result of a float32 run, or null
};

// Whether float32 held every task's squares. If not, the sums are made again in float64.
__device__ inline bool stayed_in_range(const GramWork& work, int64_t m) {
  for (int64_t task = 0; task < m; ++task) {
    const double square = work.earlier[task * m + task];
    if (work.nonzero[task] && !(square > 1e-22 && square < 1e37)) return false;
  }
  return true;
}

// A block's two bands of tasks, and a thread's tile between them. The tile's rows are `side` apart.
// Threads that are left over form more groups, which share out each slab's quads.
struct Tile {
  int64_t first[2];
  int side[2], place[2], tiles, group, groups;
  bool diagonal;

  __device__ explicit Tile(int64_t m) : diagonal(blockIdx.y == blockIdx.z) {
    for (int band = 0; band < 2; ++band) {
      first[band] = int64_t(band ? blockIdx.z : blockIdx.y) * kBand;
      side[band] = int(divide_up(m - first[band] < kBand ? m - first[band] : kBand, kTile));
    }
    tiles = diagonal ? side[0] * (side[0] + 1) / 2 : side[0] * side[1];
    groups = kThreads / tiles;
    group = threadIdx.x / tiles;
    int top = 0, left = threadIdx.x % tiles;
    for (int width = side[1]; left >= width; width -= diagonal) left -= width, ++top;
    place[0] = top;
    place[1] = diagonal ? top + left : left;
  }

  __device__ int rows() const { return kTile * (diagonal ? side[0] : side[0] + side[1]); }

  // The row of shared memory that holds the tile's i-th task of a band.
  __device__ int row(int band, int i) const {
    return (band && !diagonal ? kTile * side[0] : 0) + place[band] + i * side[band];
  }

  __device__ int64_t task_in(int row) const {
    return row < kTile * side[0] ? first[0] + row : first[1] + row - kTile * side[0];
  }
};

// Grid (blocks, bands, bands).
template <typename Real>
__global__ void __launch_bounds__(kThreads) gram_partial_kernel(Table table, GramWork work) {
  __shared__ Quad<Real> slab[kSharedBytes / sizeof(Quad<Real>)];
  __shared__ double by_thread[kThreads];
  __shared__ int32_t nonzero[2 * kBand];
  const int64_t m = table.tasks;
  if (blockIdx.y > blockIdx.z || (work.earlier && stayed_in_range(work, m))) return;
  const Tile tile(m);
  const int quads = int(table.slab / kQuad), pitch = quads + 1;
  if (threadIdx.x < 2 * kBand) nonzero[threadIdx.x] = 0;

  Real recent[kTile][kTile] = {};
  double sums[kTile][kTile] = {};
  int in_recent = 0;
  const auto settle = [&] {
    for (int i = 0; i < kTile; ++i) {
      for (int j = 0; j < kTile; ++j) sums[i][j] += recent[i][j], recent[i][j] = 0;
    }
    in_recent = 0;
    MGDA_COUNT(float64_operations, 2 * kTile * kTile);
  };

  for_each_slab(table, [&](int64_t column, int64_t start) {
    const int64_t length = table.lengths[column], left = divide_up(length - start, kQuad);
    const int used = left < quads ? int(left) : quads;
    __syncthreads();
    for (int at = threadIdx.x; at < tile.rows() * used; at += kThreads) {
      const int row = at / used, quad = at % used;
      const int64_t task = tile.task_in(row);
      const Buffer buffer = task < m ? table.buffers[column * m + task] : Buffer{};
      const Quad<Real> x = load_quad<Real>(buffer, start + quad * kQuad, length);
      slab[row * pitch + quad] = x;
      MGDA_COUNT(shared_bytes, sizeof(x));
      if (x.at[0] != 0 || x.at[1] != 0 || x.at[2] != 0 || x.at[3] != 0) nonzero[row] = 1;
    }
    __syncthreads();
    for (int quad = tile.group; quad < used && tile.group < tile.groups; quad += tile.groups) {
      Quad<Real> y[kTile];
      for (int j = 0; j < kTile; ++j) y[j] = slab[tile.row(1, j) * pitch + quad];
      for (int i = 0; i < kTile; ++i) {
        const Quad<Real> x = slab[tile.row(0, i) * pitch + quad];
        for (int j = 0; j < kTile; ++j) {
          for (int k = 0; k < kQuad; ++k) recent[i][j] += x.at[k] * y[j].at[k];
        }
      }
      MGDA_COUNT(shared_bytes, 2 * sizeof(y));
      MGDA_COUNT(multiply_adds, kTile * kTile * kQuad);
      if (++in_recent == kQuadsPerSum) settle();
    }
  });
  settle();

#pragma unroll
  for (int entry = 0; entry < kTile * kTile; ++entry) {
    __syncthreads();
    by_thread[threadIdx.x] = sums[entry / kTile][entry % kTile];
    __syncthreads();
    if (tile.group != 0) continue;
    double sum = 0;
    for (int group = 0; group < tile.groups; ++group)
      sum += by_thread[group * tile.tiles + threadIdx.x];
    const int64_t a = tile.task_in(tile.row(0, entry / kTile));
    const int64_t b = tile.task_in(tile.row(1, entry % kTile));
    if (a < m && b < m)
      work.partial[(blockIdx.x * m + (a < b ? a : b)) * m + (a < b ? b : a)] = sum;
  }
  if (!work.earlier && int(threadIdx.x) < tile.rows() && nonzero[threadIdx.x]) {
    work.nonzero[tile.task_in(threadIdx.x)] = 1;
  }
}

__global__ void gram_total_kernel(const double* partial, int64_t parts, int64_t m, double* gram) {
  const int64_t at = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (at >= m * m) return;
  const int64_t i = at / m, j = at % m, upper = i <= j ? at : j * m + i;
  double sum = 0;
  for (int64_t part = 0; part < parts; ++part) sum += partial[part * m * m + upper];
  gram[at] = sum;
}

}  // namespace
}  // namespace mgda
