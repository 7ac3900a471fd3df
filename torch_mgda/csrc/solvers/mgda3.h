// MGDA-III (Désidéri, RR-8710, Algorithm 1 and section 6), from inner products alone.
//
// Gram-Schmidt on inner products is a Cholesky factorisation with pivoting: row i of the factor
// holds gradient i in the orthonormal basis v_k / |v_k|. docs/methods.md lists where this departs
// from the report.
#pragma once

#include "min_norm.h"

namespace mgda {

// All zero on entry. Matrices are (count, max_rank), with rows in the caller's order.
struct Mgda3Result {
  int64_t* order;
  double* coordinates;  // the report's C: each gradient in the basis v
  double* eta;          // each gradient in the basis of the first r gradients
  double* weights;      // of the descent direction; left at zero if none was found
  double* summary;      // r, mu, and a (NaN without an early stop)
};

class Mgda3 {
 public:
  MGDA_SHARED static int64_t scratch_size(const Gram& gram) {
    const Gram reduced{nullptr, gram.count, gram.max_rank(), true};
    return 2 * gram.count + 2 * gram.max_rank() + MinNorm::scratch_size(reduced);
  }

  // `noise` is the relative error of the inner products.
  MGDA_SHARED Mgda3(const Gram& gram, double tol, double noise, double* scratch, Mgda3Result out)
      : gram_(gram),
        tol_(tol),
        noise_(noise),
        out_(out),
        sums_(take(scratch, gram.count)),
        mixture_(take(scratch, gram.count)),
        lengths_(take(scratch, gram.max_rank())),
        omega_(take(scratch, gram.max_rank())),
        scratch_(scratch),
        covered_(gram.count) {}

  MGDA_SHARED void solve() {
    out_.summary[2] = orthogonalize();
    out_.summary[0] = double(rank_);
    out_.summary[1] = double(covered_);
    for (int64_t i = 0; i < gram_.count; ++i) express(i);
    if (rank_ > 0 && !is_plainly_stationary() && solve_reduced()) write_weights();
    for (int64_t i = 0; i < gram_.count; ++i) {
      for (int64_t k = 0; k < rank_; ++k) factor(i)[k] /= lengths_[k];
    }
  }

 private:
  // Within this, two candidates tie and the earlier wins, so that rounding does not choose.
  static constexpr double kTie = 1e-12;

  MGDA_SHARED double* factor(int64_t i) const { return out_.coordinates + i * gram_.max_rank(); }
  MGDA_SHARED double* eta(int64_t i) const { return out_.eta + i * gram_.max_rank(); }

  MGDA_SHARED void swap(int64_t p, int64_t q) {
    const int64_t held = out_.order[p];
    out_.order[p] = out_.order[q];
    out_.order[q] = held;
  }

  // Equation (2): the gradient whose worst projection of the others is largest.
  MGDA_SHARED int64_t first_vector() const {
    int64_t best = -1;
    double bar = -INFINITY;
    for (int64_t i = 0; i < gram_.count; ++i) {
      const double square = gram_(i, i);
      if (!(square > 0)) continue;
      double least = INFINITY;
      for (int64_t j = 0; j < gram_.count && least > bar * square; ++j) {
        const double product = gram_(i, j);
        if (j != i && product < least) least = product;
      }
      if (least > bar * square) {
        best = i;
        bar = least / square + kTie * (1 + fabs(least / square));
      }
    }
    return best;
  }

  // Returns a.
  MGDA_SHARED double orthogonalize() {
    for (int64_t i = 0; i < gram_.count; ++i) out_.order[i] = i;
    set_all(sums_, gram_.count, 0);
    const int64_t first = first_vector();
    if (first < 0) return NAN;
    swap(0, first);
    extend();
    while (rank_ < covered_) {
      int64_t worst = rank_;
      double least = sums_[out_.order[worst]];
      for (int64_t p = rank_ + 1; p < covered_; ++p) {
        if (sums_[out_.order[p]] < least - kTie) least = sums_[out_.order[worst = p]];
      }
      if (least >= 1 - tol_ - kTie) return least;
      swap(rank_, worst);
      if (is_dependent(out_.order[rank_])) {
        swap(rank_, --covered_);
      } else {
        extend();
      }
    }
    return NAN;
  }

  // The squared distance of gradient i from the span of the basis.
  MGDA_SHARED double remainder(int64_t i) const {
    return gram_(i, i) - dot(factor(i), factor(i), rank_);
  }

  MGDA_SHARED bool is_dependent(int64_t i) {
    if (rank_ == gram_.max_rank()) return true;
    express(i);
    double size = sqrt(gram_(i, i));
    for (int64_t k = 0; k < rank_; ++k) {
      size += fabs(eta(i)[k]) * sqrt(gram_(out_.order[k], out_.order[k]));
    }
    return remainder(i) <= noise_ * size * size;
  }

  // Takes the next gradient in the order into the basis.
  MGDA_SHARED void extend() {
    const int64_t pivot = out_.order[rank_];
    const double height = sqrt(remainder(pivot));
    factor(pivot)[rank_] = height;
    lengths_[rank_] = height / (1 - sums_[pivot]);
    for (int64_t p = rank_ + 1; p < gram_.count; ++p) {
      const int64_t i = out_.order[p];
      factor(i)[rank_] = (gram_(pivot, i) - dot(factor(i), factor(pivot), rank_)) / height;
      sums_[i] += factor(i)[rank_] / lengths_[rank_];
    }
    ++rank_;
  }

  // From orthonormal coordinates to coefficients of the basis gradients, in place.
  MGDA_SHARED void to_coefficients(double* x) const {
    for (int64_t k = rank_ - 1; k >= 0; --k) {
      const double* row = factor(out_.order[k]);
      x[k] /= row[k];
      add_scaled(-x[k], row, x, k);
    }
  }

  MGDA_SHARED void express(int64_t i) {
    for (int64_t k = 0; k < rank_; ++k) eta(i)[k] = factor(i)[k];
    to_coefficients(eta(i));
  }

  // A gradient set aside with no positive coefficient cancels against the basis.
  MGDA_SHARED bool is_plainly_stationary() const {
    for (int64_t p = covered_; p < gram_.count; ++p) {
      bool opposes = true;
      for (int64_t k = 0; k < rank_; ++k) opposes = opposes && eta(out_.order[p])[k] <= 0;
      if (opposes) return true;
    }
    return false;
  }

  // The min-norm element of the eta, into omega_; false if it is zero. Wolfe's method takes the
  // columns in one at a time, as appendix B asks, and never takes a redundant one.
  MGDA_SHARED bool solve_reduced() {
    if (covered_ == gram_.count) {
      set_all(omega_, rank_, 1.0 / double(rank_));
      return true;
    }
    const Gram reduced{out_.eta, gram_.count, gram_.max_rank(), true};
    MinNorm(reduced, scratch_).solve(mixture_);
    set_all(omega_, rank_, 0);
    double size = 0;
    for (int64_t i = 0; i < gram_.count; ++i) {
      add_scaled(mixture_[i], eta(i), omega_, rank_);
      size += mixture_[i] * sqrt(reduced(i, i));
    }
    return dot(omega_, omega_, rank_) > 32 * kEpsilon * size * size;
  }

  // The direction W'omega has derivative eta_i . omega along gradient i. It is scaled so that
  // the least derivative is its squared norm.
  MGDA_SHARED void write_weights() {
    const double least = dot(omega_, omega_, rank_);
    for (int64_t k = 0; k < rank_; ++k) {
      const double* row = factor(out_.order[k]);
      omega_[k] = (omega_[k] - dot(row, omega_, k)) / row[k];
    }
    const double scale = least / dot(omega_, omega_, rank_);
    to_coefficients(omega_);
    for (int64_t k = 0; k < rank_; ++k) out_.weights[out_.order[k]] = scale * omega_[k];
  }

  const Gram gram_;
  const double tol_;
  const double noise_;
  const Mgda3Result out_;
  double* sums_;  // of each gradient's coordinates so far
  double* mixture_;
  double* lengths_;  // |v_k|
  double* omega_;
  double* scratch_;
  int64_t rank_ = 0;
  int64_t covered_;
};

}  // namespace mgda
