// Folds one gradient into a count sketch. Included once per instruction set.
#pragma once

#include "../common/hash.h"
#include "kernels.h"

namespace mgda {
namespace {

template <typename Element, typename Real>
void fold(const Element* __restrict in, int64_t length, int64_t key, Real* __restrict out,
          int64_t buckets) {
  uint32_t masks[kRun];
  for (int i = 0; i < kRun; ++i) masks[i] = 1u << i;
  for (int64_t at = 0; at < length; at += kRun) {
    const RunHash hash = hash_run(key, at / kRun, buckets);
    const auto signed_element = [&](int i) {
      return Real(widen(in[at + i])) * (hash.signs & masks[i] ? Real(-1) : Real(1));
    };
    if (at + kRun <= length && hash.first_bucket + kRun <= buckets) {
#pragma GCC unroll 1  // unrolled first, the loop would not be vectorised
      for (int i = 0; i < kRun; ++i) out[hash.first_bucket + i] += signed_element(i);
    } else {
      for (int i = 0; i < kRun && at + i < length; ++i) {
        out[(hash.first_bucket + i) % buckets] += signed_element(i);
      }
    }
  }
}

void sketch(Buffer gradient, int64_t length, int64_t key, Buffer sketch, int64_t buckets) {
  with_elements(gradient, [&](const auto* in) {
    if (sketch.dtype == Dtype::kFloat64) {
      fold(in, length, key, static_cast<double*>(sketch.data), buckets);
    } else {
      fold(in, length, key, static_cast<float*>(sketch.data), buckets);
    }
  });
}

}  // namespace
}  // namespace mgda
