// How the CUDA kernels see a Jacobian, and how they cut it into slabs.
#pragma once

#include "../common/elements.h"

namespace mgda {

// Device pointers. Task t's gradient for column c is `buffers[c * tasks + t]`. A slab is a run of
// `slab` elements of one column, for all tasks; the slabs are numbered through all columns.
struct Table {
  const Buffer* buffers;
  const int64_t* lengths;
  const int64_t* first_slabs;  // one for each column, and then the total
  int64_t columns;
  int64_t tasks;
  int64_t slab;
};

constexpr int kThreads = 256;
constexpr int kQuad = 4;   // the elements in one vector load
constexpr int kTile = 4;   // a thread sums kTile x kTile entries of the Gram matrix
constexpr int kBand = 64;  // the tasks in a band; a block takes one pair of bands
constexpr int kSharedBytes = 34 * 1024;

MGDA_SHARED inline int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

// The longest slab of which a pair of bands fits in shared memory. Its rows there are an odd
// number of quads apart, so that neighbouring threads read different banks.
inline int64_t gram_slab(int64_t tasks, int64_t element_bytes) {
  const int64_t rows = tasks <= kBand ? divide_up(tasks, kTile) * kTile : 2 * kBand;
  return (kSharedBytes / (rows * kQuad * element_bytes) - 1) / 2 * 2 * kQuad;
}

}  // namespace mgda
