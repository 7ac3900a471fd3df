// The four element types, and conversions written so that a compiler can vectorise them.
//
// Everything here has internal linkage: each instruction set compiles its own copy, and the
// linker must not swap one for another.
#pragma once

#include <stdint.h>
#include <string.h>

#include "portable.h"

namespace mgda {

enum class Dtype : int32_t { kFloat64, kFloat32, kBFloat16, kFloat16 };

// One dense run of elements. `data` is null where a task has no gradient.
struct Buffer {
  void* data;
  Dtype dtype;
};

namespace {

struct BFloat16 {
  uint16_t bits;
};

struct Float16 {
  uint16_t bits;
};

template <typename To, typename From>
MGDA_SHARED inline To bit_cast(From from) {
  To to;
  memcpy(&to, &from, sizeof(To));
  return to;
}

MGDA_SHARED inline double widen(double x) { return x; }
MGDA_SHARED inline float widen(float x) { return x; }
MGDA_SHARED inline float widen(BFloat16 x) { return bit_cast<float>(uint32_t{x.bits} << 16); }

MGDA_SHARED inline float widen(Float16 x) {
  const uint32_t magnitude = x.bits & 0x7fffu;
  const uint32_t rebiased = (magnitude << 13) + (magnitude >= 0x7c00u ? 224u << 23 : 112u << 23);
  const uint32_t subnormal = bit_cast<uint32_t>(float(int32_t(magnitude)) * 0x1p-24f);
  const uint32_t is_subnormal = 0u - (magnitude < 0x400u);
  const uint32_t sign = (x.bits & 0x8000u) << 16;
  return bit_cast<float>((subnormal & is_subnormal) | (rebiased & ~is_subnormal) | sign);
}

MGDA_SHARED inline void store(double x, double* out) { *out = x; }
MGDA_SHARED inline void store(double x, float* out) { *out = float(x); }

// Both 16-bit types round to nearest, ties to even.
MGDA_SHARED inline void store(double x, BFloat16* out) {
  const uint32_t bits = bit_cast<uint32_t>(float(x));
  const uint32_t rounded = (bits + 0x7fffu + ((bits >> 16) & 1u)) >> 16;
  out->bits = uint16_t((bits & 0x7fffffffu) > 0x7f800000u ? 0x7fc0u : rounded);
}

MGDA_SHARED inline void store(double x, Float16* out) {
  const uint32_t bits = bit_cast<uint32_t>(float(x));
  const uint32_t magnitude = bits & 0x7fffffffu;
  uint32_t half;
  if (magnitude >= 143u << 23) {  // 2^16 and above, infinity or NaN
    half = magnitude > 0x7f800000u ? 0x7e00u : 0x7c00u;
  } else if (magnitude < 113u << 23) {  // below 2^-14: adding 0.5 rounds to a multiple of 2^-24
    half = bit_cast<uint32_t>(bit_cast<float>(magnitude) + 0.5f) - bit_cast<uint32_t>(0.5f);
  } else {
    half = (magnitude - (112u << 23) + 0xfffu + ((magnitude >> 13) & 1u)) >> 13;
  }
  out->bits = uint16_t(half | ((bits >> 16) & 0x8000u));
}

// Calls `body` with the buffer's data as a pointer to its element type.
template <typename Body>
MGDA_SHARED inline void with_elements(Buffer buffer, Body body) {
  switch (buffer.dtype) {
    case Dtype::kFloat64:
      return body(static_cast<double*>(buffer.data));
    case Dtype::kFloat32:
      return body(static_cast<float*>(buffer.data));
    case Dtype::kBFloat16:
      return body(static_cast<BFloat16*>(buffer.data));
    case Dtype::kFloat16:
      return body(static_cast<Float16*>(buffer.data));
  }
}

}  // namespace
}  // namespace mgda
