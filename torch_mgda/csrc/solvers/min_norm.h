// The point of least norm in a convex hull, by Wolfe's active-set method (1976).
//
// It is solved in a form that does not see the gradients' sizes. With C the cosines and
// b_i = min_j |g_j| / |g_i|, the minimiser of
//
//     z'(C + bb')z / 2 - b'z   over z >= 0
//
// gives the weights b_i z_i, up to their sum. The matrix's entries are at most 2, and it is
// positive definite on any affinely independent set, even where C is singular.
#pragma once

#include "cholesky.h"

namespace mgda {

class MinNorm {
 public:
  MGDA_SHARED static int64_t scratch_size(const Gram& gram) {
    return capacity(gram) * (capacity(gram) + 3) + 3 * gram.count + gram.width;
  }

  MGDA_SHARED MinNorm(const Gram& gram, double* scratch)
      : gram_(gram),
        factor_(take(scratch, capacity(gram) * capacity(gram)), capacity(gram)),
        support_(reinterpret_cast<int64_t*>(take(scratch, capacity(gram)))),
        residual_(take(scratch, capacity(gram))),
        step_(take(scratch, capacity(gram))),
        inverse_norm_(take(scratch, gram.count)),
        b_(take(scratch, gram.count)),
        z_(take(scratch, gram.count)),
        combined_(take(scratch, gram.width)) {}

  // The weights are NaN if the input is no Gram matrix.
  MGDA_SHARED void solve(double* weights) {
    const int64_t m = gram_.count;
    if (!is_valid()) return set_all(weights, m, NAN);
    int64_t shortest = 0;
    for (int64_t i = 1; i < m; ++i) {
      if (gram_(i, i) < gram_(shortest, shortest)) shortest = i;
    }
    set_all(weights, m, 0);
    weights[shortest] = 1;
    if (gram_(shortest, shortest) == 0) return;

    for (int64_t i = 0; i < m; ++i) inverse_norm_[i] = 1 / sqrt(gram_(i, i));
    for (int64_t i = 0; i < m; ++i) b_[i] = inverse_norm_[i] / inverse_norm_[shortest];
    set_all(z_, m, 0);

    // Each round lowers the objective, so no support returns. The bound, far above the rounds
    // that real inputs take, guards against rounding errors in the input.
    Violation next{shortest, 1};
    for (int64_t round = 0; round < 20 * m + 100 && size_ < capacity(gram_); ++round) {
      enter(next);
      descend();
      next = worst_violation();
      if (next.index < 0) break;
    }
    const double total = dot(b_, z_, m);
    for (int64_t i = 0; i < m; ++i) weights[i] = b_[i] * z_[i] / total;
  }

 private:
  struct Violation {
    int64_t index;
    double amount;
  };

  // An affinely independent set, and one newcomer.
  MGDA_SHARED static int64_t capacity(const Gram& gram) { return gram.max_rank() + 2; }

  MGDA_SHARED bool is_valid() {
    for (int64_t i = 0; i < gram_.count; ++i) {
      if (!(0 <= gram_(i, i) && gram_(i, i) < INFINITY)) return false;
      z_[i] = sqrt(gram_(i, i) + 0x1p-1022);
      // The slack admits a matrix that was rounded to 16 bits.
      for (int64_t j = 0; j < i && !gram_.factored; ++j) {
        const double bound = z_[i] * z_[j];
        if (!(fabs(gram_(i, j)) <= 1.05 * bound)) return false;
        if (!(fabs(gram_(i, j) - gram_(j, i)) <= 0.05 * bound)) return false;
      }
    }
    return true;
  }

  MGDA_SHARED double entry(int64_t i, int64_t j) const {
    return gram_(i, j) * inverse_norm_[i] * inverse_norm_[j] + b_[i] * b_[j];
  }

  MGDA_SHARED void enter(Violation newcomer) {
    for (int64_t k = 0; k < size_; ++k) step_[k] = entry(newcomer.index, support_[k]);
    factor_.append(step_, entry(newcomer.index, newcomer.index));
    set_all(residual_, size_, 0);
    residual_[size_] = newcomer.amount;
    support_[size_++] = newcomer.index;
  }

  // Moves to the minimum over the support, dropping each index that reaches zero on the way.
  MGDA_SHARED void descend() {
    for (bool blocked = true; blocked;) {
      for (int64_t k = 0; k < size_; ++k) step_[k] = residual_[k];
      factor_.solve(step_);
      double length = 1;
      int64_t blocker = -1;
      for (int64_t k = 0; k < size_; ++k) {
        if (z_[support_[k]] + length * step_[k] < 0) {
          length = -z_[support_[k]] / step_[k];
          blocker = k;
        }
      }
      for (int64_t k = size_ - 1; k >= 0; --k) {
        double& z = z_[support_[k]];
        z = k == blocker ? 0 : z + length * step_[k];
        residual_[k] *= 1 - length;
        if (z <= 0) leave(k);
      }
      blocked = blocker >= 0;
    }
  }

  MGDA_SHARED void leave(int64_t position) {
    z_[support_[position]] = 0;
    factor_.remove(position);
    --size_;
    for (int64_t k = position; k < size_; ++k) {
      support_[k] = support_[k + 1];
      residual_[k] = residual_[k + 1];
    }
  }

  // The gradient that the present point descends least; index -1 at the optimum.
  MGDA_SHARED Violation worst_violation() {
    set_all(combined_, gram_.width, 0);
    double total = 0, slack = 1;
    for (int64_t k = 0; k < size_; ++k) {
      const int64_t i = support_[k];
      add_scaled(z_[i] * inverse_norm_[i], gram_.row(i), combined_, gram_.width);
      total += z_[i];
      slack -= b_[i] * z_[i];
    }
    // On the support the amounts should be zero: what they are measures the rounding error.
    double rounding = 4 * kEpsilon * total;
    Violation worst{-1, 0};
    for (int64_t i = 0; i < gram_.count; ++i) {
      const double amount = b_[i] * slack - inverse_norm_[i] * gram_.against(i, combined_);
      if (z_[i] > 0) {
        rounding = fmax(rounding, 2 * fabs(amount));
      } else if (amount > worst.amount) {
        worst = {i, amount};
      }
    }
    return worst.amount > rounding ? worst : Violation{-1, 0};
  }

  const Gram gram_;
  Cholesky factor_;
  int64_t* support_;
  double* residual_;  // by position in the support, as is step_
  double* step_;
  double* inverse_norm_;  // by gradient, as are b_ and z_
  double* b_;
  double* z_;
  double* combined_;
  int64_t size_ = 0;
};

}  // namespace mgda
