// Reading the table. The kernels use only what tests/kernels/cuda_on_host/cuda_runtime.h also
// provides, so the same source runs on the host in the tests.
#pragma once

#include <type_traits>

#include "table.h"

#ifndef MGDA_COUNT  // the host emulation counts loads and operations
#define MGDA_COUNT(counter, amount)
#endif

namespace mgda {
namespace {

template <typename Element>
struct alignas(sizeof(Element) * kQuad < 16 ? sizeof(Element) * kQuad : 16) Quad {
  Element at[kQuad];
};

// Four elements from `index` on, with zeros beyond the end: one vector load where memory allows.
template <typename Real>
__device__ inline Quad<Real> load_quad(Buffer buffer, int64_t index, int64_t length) {
  Quad<Real> result = {};
  if (!buffer.data || index >= length) return result;
  with_elements(buffer, [&](auto* data) {
    using Stored = Quad<std::remove_pointer_t<decltype(data)>>;
    data += index;
    if (index + kQuad <= length && reinterpret_cast<uintptr_t>(data) % alignof(Stored) == 0) {
      const Stored stored = *reinterpret_cast<const Stored*>(data);
      for (int i = 0; i < kQuad; ++i) result.at[i] = Real(widen(stored.at[i]));
      MGDA_COUNT(loads, 1);
      MGDA_COUNT(bytes, sizeof(Stored));
      return;
    }
    for (int i = 0; i < kQuad; ++i) {
      if (index + i >= length) break;
      result.at[i] = Real(widen(data[i]));
      MGDA_COUNT(loads, 1);
      MGDA_COUNT(bytes, sizeof(*data));
    }
  });
  return result;
}

// Calls `body(column, first element)` for this block's slabs, in order.
template <typename Body>
__device__ inline void for_each_slab(const Table& table, Body body) {
  int64_t column = 0;
  for (int64_t slab = blockIdx.x; slab < table.first_slabs[table.columns]; slab += gridDim.x) {
    while (table.first_slabs[column + 1] <= slab) ++column;
    body(column, (slab - table.first_slabs[column]) * table.slab);
  }
}

}  // namespace
}  // namespace mgda
