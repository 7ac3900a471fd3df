// How the CUDA kernels see a Jacobian, and the grids that they run on.
#pragma once

#include "../common/elements.h"

namespace mgda {

// Device pointers. Task t's gradient for column c is `buffers[c * tasks + t]`.
struct Table {
  const Buffer* buffers;
  const int64_t* lengths;
  int64_t columns;
  int64_t tasks;
};

constexpr int kThreads = 256;  // at most, and a power of two
constexpr int kGramTile = 4;

MGDA_SHARED inline int64_t gram_tiles(int64_t tasks) { return (tasks - 1) / kGramTile + 1; }

// The blocks that stride over columns of up to `length` elements. It does not depend on the
// device, so neither does the order of summation.
inline int blocks_for(int64_t length, int64_t limit = 1024) {
  const int64_t wanted = length / (4 * kThreads) + 1;
  return int(wanted < limit ? wanted : limit);
}

}  // namespace mgda
