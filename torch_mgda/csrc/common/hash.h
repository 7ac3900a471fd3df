// The count sketch's hash. kernels/hashing.py computes the same one.
//
// Elements are hashed in runs of 32. A run goes to consecutive buckets, so that it can be added
// with vector instructions, and each of its elements has a sign of its own. Elements of two runs
// still meet with probability 1 / buckets, which is all that the sketch's variance depends on.
#pragma once

#include <stdint.h>

#include "portable.h"

namespace mgda {
namespace {

constexpr int kRun = 32;

// The output function of SplitMix64 (Steele, Lea and Flood, 2014).
MGDA_SHARED inline uint64_t mix(uint64_t x) {
  x = (x + 1) * 0x9e3779b97f4a7c15u;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9u;
  x = (x ^ (x >> 27)) * 0x94d049bb133111ebu;
  return x ^ (x >> 31);
}

struct RunHash {
  int64_t first_bucket;
  uint32_t signs;  // bit i set: element i is subtracted
};

MGDA_SHARED inline RunHash hash_run(int64_t key, int64_t run, int64_t buckets) {
  const uint64_t hash = mix(mix(uint64_t(key)) + uint64_t(run));
  return {int64_t(((hash >> 32) * uint64_t(buckets)) >> 32), uint32_t(hash)};
}

}  // namespace
}  // namespace mgda
