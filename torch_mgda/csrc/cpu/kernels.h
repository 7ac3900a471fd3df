// The inner loops, which each instruction set provides.
#pragma once

#include "../common/elements.h"

namespace mgda {

// Elements [begin, end) of `count` gradients of one parameter.
struct Block {
  const Buffer* rows;
  const int64_t* tasks;
  int64_t count;
  int64_t begin;
  int64_t end;
};

constexpr int64_t kBlockLength = 16384;
constexpr int64_t kGramScratchBytes = 1 << 19;

struct Kernels {
  // Adds each pair's inner product to the (m, m) matrix `sums`, on one side of its diagonal.
  // `scratch` is aligned to 64 bytes.
  void (*gram)(Block block, bool exact, double* sums, int64_t m, void* scratch);
  // `weights` is indexed by task.
  void (*combine)(Block block, const double* weights, Buffer result);
  void (*sketch)(Buffer gradient, int64_t length, int64_t key, Buffer sketch, int64_t buckets);
};

extern const Kernels kBaseline, kAvx2, kAvx512;

}  // namespace mgda
