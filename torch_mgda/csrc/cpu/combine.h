// The weighted sum of one block. Included once per instruction set.
#pragma once

#include "kernels.h"

namespace mgda {
namespace {

// In float64, which the memory traffic hides: a weight may be far outside float32's range.
void combine(Block block, const double* weights, Buffer result) {
  constexpr int kSlice = 256;
  constexpr int kAhead = 2 * kSlice;
  alignas(64) double sums[kSlice];
  for (int64_t at = block.begin; at < block.end; at += kSlice) {
    const int length = block.end - at < kSlice ? int(block.end - at) : kSlice;
    memset(sums, 0, sizeof(sums));
    for (int64_t r = 0; r < block.count; ++r) {
      const double weight = weights[block.tasks[r]];
      if (weight == 0) continue;
      with_elements(block.rows[r], [&](const auto* data) {
        const auto* in = data + at;
        const uintptr_t ahead = reinterpret_cast<uintptr_t>(in) + kAhead * sizeof(*in);
        for (size_t byte = 0; byte < kSlice * sizeof(*in); byte += 64) {
          __builtin_prefetch(reinterpret_cast<const void*>(ahead + byte), 0, 2);
        }
        for (int i = 0; i < length; ++i) sums[i] += weight * widen(in[i]);
      });
    }
    with_elements(result, [&](auto* out) {
      for (int i = 0; i < length; ++i) store(sums[i], out + at + i);
    });
  }
}

}  // namespace
}  // namespace mgda
