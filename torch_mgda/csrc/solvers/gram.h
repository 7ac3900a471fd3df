// What the solvers know of the gradients: their inner products.
#pragma once

#include <math.h>
#include <stdint.h>

#include "../common/portable.h"

namespace mgda {

constexpr double kEpsilon = 0x1p-52;

MGDA_SHARED inline double dot(const double* x, const double* y, int64_t n) {
  double sums[4] = {};  // four chains, so that the additions overlap
  int64_t i = 0;
  for (; i + 4 <= n; i += 4) {
    for (int lane = 0; lane < 4; ++lane) sums[lane] += x[i + lane] * y[i + lane];
  }
  for (; i < n; ++i) sums[0] += x[i] * y[i];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// y += a x
MGDA_SHARED inline void add_scaled(double a, const double* x, double* y, int64_t n) {
  for (int64_t i = 0; i < n; ++i) y[i] += a * x[i];
}

MGDA_SHARED inline void set_all(double* x, int64_t n, double value) {
  for (int64_t i = 0; i < n; ++i) x[i] = value;
}

// Hands out consecutive pieces of one allocation: device code cannot allocate.
MGDA_SHARED inline double* take(double*& scratch, int64_t size) {
  scratch += size;
  return scratch - size;
}

// A Gram matrix, stored whole or, if `factored`, as the vectors themselves, one a row.
struct Gram {
  const double* data;
  int64_t count;
  int64_t width;
  bool factored;

  MGDA_SHARED const double* row(int64_t i) const { return data + i * width; }
  MGDA_SHARED int64_t max_rank() const { return width < count ? width : count; }

  MGDA_SHARED double operator()(int64_t i, int64_t j) const {
    return factored ? dot(row(i), row(j), width) : row(i)[j];
  }

  // The inner product of vector i with a combination, given that combination of the rows.
  MGDA_SHARED double against(int64_t i, const double* combined_rows) const {
    return factored ? dot(row(i), combined_rows, width) : combined_rows[i];
  }
};

}  // namespace mgda
