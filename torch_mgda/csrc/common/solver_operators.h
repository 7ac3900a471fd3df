// The solvers' operators: allocation and checks. A `Runner` says where the solver runs.
#pragma once

#include "../solvers/mgda3.h"
#include "columns.h"

namespace mgda {

// `matrix` must outlive the result.
inline Gram read_gram(Tensor& matrix, bool factored) {
  STD_TORCH_CHECK(matrix.dim() == 2 && matrix.scalar_type() == ScalarType::Double &&
                      matrix.numel() > 0 && (factored || matrix.size(0) == matrix.size(1)),
                  "expected a float64 matrix, square unless it is factored");
  if (!matrix.is_contiguous()) matrix = torch::stable::contiguous(matrix);
  return {doubles(matrix), matrix.size(0), matrix.size(1), factored};
}

inline Tensor new_scratch(const Tensor& like, int64_t size) {
  return torch::stable::new_empty(like, {size}, ScalarType::Double);
}

template <typename Runner>
Tensor min_norm_operator(Tensor matrix, bool factored) {
  const Gram gram = read_gram(matrix, factored);
  const Tensor weights = new_scratch(matrix, gram.count);
  const Tensor scratch = new_scratch(matrix, MinNorm::scratch_size(gram));
  Runner(matrix).min_norm(gram, doubles(scratch), doubles(weights));
  return weights;
}

template <typename Runner>
std::vector<Tensor> mgda3_operator(Tensor matrix, bool factored, double tol, double noise) {
  const Gram gram = read_gram(matrix, factored);
  const Tensor order = zeros_near(matrix, {gram.count}, ScalarType::Long);
  const Tensor coordinates = zeros_near(matrix, {gram.count, gram.max_rank()});
  const Tensor eta = zeros_near(matrix, {gram.count, gram.max_rank()});
  const Tensor weights = zeros_near(matrix, {gram.count});
  const Tensor summary = zeros_near(matrix, {3});
  const Tensor scratch = new_scratch(matrix, Mgda3::scratch_size(gram));
  const Mgda3Result result{static_cast<int64_t*>(order.data_ptr()), doubles(coordinates),
                           doubles(eta), doubles(weights), doubles(summary)};
  Runner(matrix).mgda3(gram, tol, noise, doubles(scratch), result);
  return {order, coordinates, eta, weights, summary};
}

}  // namespace mgda
