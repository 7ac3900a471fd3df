// A Cholesky factor R'R of a matrix whose rows and columns come and go, at O(size^2) each.
#pragma once

#include "gram.h"

namespace mgda {

class Cholesky {
 public:
  MGDA_SHARED Cholesky(double* storage, int64_t capacity) : data_(storage), stride_(capacity) {}

  // Overwrites `column`, the new index's entries against the present ones. A pivot lost to
  // rounding is raised to the rounding level, which is within the error of `diagonal`.
  MGDA_SHARED void append(double* column, double diagonal) {
    solve_transposed(column);
    for (int64_t i = 0; i < size_; ++i) row(i)[size_] = column[i];
    const double pivot = diagonal - dot(column, column, size_);
    row(size_)[size_] = sqrt(fmax(pivot, 4 * kEpsilon * diagonal));
    ++size_;
  }

  MGDA_SHARED void remove(int64_t index) {
    --size_;
    for (int64_t i = 0; i <= size_; ++i) {
      for (int64_t j = i > index ? i - 1 : index; j < size_; ++j) row(i)[j] = row(i)[j + 1];
    }
    // Givens rotations clear the entries that the shift left below the diagonal.
    for (int64_t i = index; i < size_; ++i) {
      double* upper = row(i);
      double* lower = row(i + 1);
      const double length = hypot(upper[i], lower[i]);
      const double cosine = upper[i] / length, sine = lower[i] / length;
      for (int64_t j = i; j < size_; ++j) {
        const double rotated = cosine * upper[j] + sine * lower[j];
        lower[j] = cosine * lower[j] - sine * upper[j];
        upper[j] = rotated;
      }
    }
  }

  // x <- (R'R)^-1 x
  MGDA_SHARED void solve(double* x) const {
    solve_transposed(x);
    for (int64_t i = size_ - 1; i >= 0; --i) {
      x[i] = (x[i] - dot(row(i) + i + 1, x + i + 1, size_ - i - 1)) / row(i)[i];
    }
  }

 private:
  MGDA_SHARED double* row(int64_t i) const { return data_ + i * stride_; }

  MGDA_SHARED void solve_transposed(double* x) const {
    for (int64_t i = 0; i < size_; ++i) {
      if (x[i] == 0) continue;
      x[i] /= row(i)[i];
      add_scaled(-x[i], row(i) + i + 1, x + i + 1, size_ - i - 1);
    }
  }

  double* data_;
  int64_t stride_;
  int64_t size_ = 0;
};

}  // namespace mgda
