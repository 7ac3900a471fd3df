// Turns the operators' flat tensor lists into raw buffers that the kernels can walk.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <vector>

#include "column_buffers.h"

namespace mgda {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

inline Buffer buffer_of(const Tensor& tensor) {
  switch (tensor.scalar_type()) {
    case ScalarType::Double:
      return {tensor.data_ptr(), Dtype::kFloat64};
    case ScalarType::Float:
      return {tensor.data_ptr(), Dtype::kFloat32};
    case ScalarType::BFloat16:
      return {tensor.data_ptr(), Dtype::kBFloat16};
    default:
      STD_TORCH_CHECK(tensor.scalar_type() == ScalarType::Half,
                      "gradients must be float64, float32, bfloat16 or float16");
      return {tensor.data_ptr(), Dtype::kFloat16};
  }
}

inline double* doubles(const Tensor& tensor) { return static_cast<double*>(tensor.data_ptr()); }

inline Tensor zeros_near(const Tensor& like, const std::vector<int64_t>& shape,
                         ScalarType dtype = ScalarType::Double) {
  return torch::stable::new_zeros(like, shape, dtype);
}

// Whether the elements fill one stretch of memory, in whatever order.
inline bool is_dense(const Tensor& tensor) {
  if (tensor.is_contiguous()) return true;
  std::vector<std::pair<int64_t, int64_t>> axes;
  for (int64_t axis = 0; axis < tensor.dim(); ++axis) {
    if (tensor.size(axis) > 1) axes.emplace_back(tensor.stride(axis), tensor.size(axis));
  }
  std::sort(axes.begin(), axes.end());
  int64_t expected = 1;
  for (const auto& [stride, size] : axes) {
    if (stride != expected) return false;
    expected *= size;
  }
  return true;
}

// Holds the tensors that the buffers point into.
struct Column : ColumnBuffers {
  std::vector<Tensor> tensors;

  void align() {
    const Tensor& first = tensors.front();
    bool same_order = is_dense(first);
    for (const Tensor& tensor : tensors) {
      STD_TORCH_CHECK(tensor.sizes().equals(first.sizes()),
                      "the tasks' gradients for one parameter must have one shape");
      same_order = same_order && tensor.strides().equals(first.strides());
    }
    length = first.numel();
    for (Tensor& tensor : tensors) {
      if (!same_order) tensor = torch::stable::contiguous(tensor);
      buffers.push_back(buffer_of(tensor));
    }
  }

  // An uninitialised tensor in the gradients' memory order and their promoted dtype.
  Tensor new_result() const {
    const ScalarType first = tensors.front().scalar_type();
    ScalarType dtype = first;
    for (const Tensor& tensor : tensors) {
      if (tensor.scalar_type() == dtype || dtype == ScalarType::Double) continue;
      dtype = tensor.scalar_type() == ScalarType::Double ? ScalarType::Double : ScalarType::Float;
    }
    const Tensor result = torch::stable::empty_like(tensors.front());
    return dtype == first ? result : torch::stable::to(result, dtype);
  }
};

// Column c holds the next `counts[c]` tensors; `tasks` says whose gradient each one is.
inline std::vector<Column> read_columns(const std::vector<Tensor>& tensors,
                                        const std::vector<int64_t>& tasks,
                                        const std::vector<int64_t>& counts, int64_t task_count) {
  STD_TORCH_CHECK(!tensors.empty() && tensors.size() == tasks.size(), "need one task a tensor");
  const int device = tensors.front().get_device_index();
  std::vector<Column> columns(counts.size());
  size_t next = 0;
  for (size_t c = 0; c < counts.size(); ++c) {
    STD_TORCH_CHECK(counts[c] > 0 && size_t(counts[c]) <= tensors.size() - next, "bad counts");
    for (const size_t end = next + counts[c]; next < end; ++next) {
      STD_TORCH_CHECK(0 <= tasks[next] && tasks[next] < task_count, "task out of range");
      STD_TORCH_CHECK(tensors[next].get_device_index() == device,
                      "the tasks' gradients for one parameter must be on one device");
      columns[c].tasks.push_back(tasks[next]);
      columns[c].tensors.push_back(tensors[next]);
    }
    columns[c].align();
  }
  STD_TORCH_CHECK(next == tensors.size(), "bad counts");
  return columns;
}

// Checks the sketch operator's arguments, and makes the tensors contiguous: the hash reads an
// element's position, which must not depend on the memory order.
inline void prepare_sketch(const Tensor& sketch, std::vector<Tensor>& tensors,
                           const std::vector<int64_t>& keys) {
  const ScalarType dtype = sketch.scalar_type();
  STD_TORCH_CHECK(dtype == ScalarType::Float || dtype == ScalarType::Double,
                  "a sketch is float32 or float64");
  STD_TORCH_CHECK(sketch.is_contiguous() && 0 < sketch.numel() && sketch.numel() <= INT32_MAX,
                  "a sketch is contiguous, with 1 to 2^31 - 1 buckets");
  STD_TORCH_CHECK(tensors.size() == keys.size(), "need one key a tensor");
  for (Tensor& tensor : tensors) {
    STD_TORCH_CHECK(tensor.get_device_index() == sketch.get_device_index(),
                    "a sketch and its gradients must be on one device");
    tensor = torch::stable::contiguous(tensor);
  }
}

}  // namespace mgda
