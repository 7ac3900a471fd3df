// The operators on CUDA: builds the kernels' tables, on the tensors' device and current stream.

#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "../common/solver_operators.h"
#include "launch.h"

namespace mgda {
namespace {

// Makes a tensor's device current while it lives. Uploads come from torch's allocator, which
// reuses freed memory only later on the same stream, so they may be freed before the kernel runs.
class OnDevice : public Launcher {
 public:
  explicit OnDevice(const Tensor& like) : like_(like), guard_(like.get_device_index()) {
    STD_TORCH_CHECK(like.is_cuda(), "the tensors must all be on one device");
    const auto error = aoti_torch_get_current_cuda_stream(like.get_device_index(), &stream);
    STD_TORCH_CHECK(error == AOTI_TORCH_SUCCESS, "could not get the current CUDA stream");
  }

  template <typename Item>
  const Item* copy(const std::vector<Item>& items) {
    const int64_t bytes = items.size() * sizeof(Item);
    uploads_.push_back(torch::stable::new_empty(like_, {bytes}, ScalarType::Byte));
    upload(items.data(), bytes, uploads_.back().data_ptr());
    return static_cast<const Item*>(uploads_.back().data_ptr());
  }

  Table table(const std::vector<Column>& columns, int64_t tasks) {
    std::vector<Buffer> buffers(columns.size() * tasks);
    std::vector<int64_t> lengths;
    for (size_t c = 0; c < columns.size(); ++c) {
      lengths.push_back(columns[c].length);
      for (size_t r = 0; r < columns[c].tasks.size(); ++r) {
        buffers[c * tasks + columns[c].tasks[r]] = columns[c].buffers[r];
      }
    }
    return {copy(buffers), copy(lengths), int64_t(columns.size()), tasks};
  }

 private:
  const Tensor like_;
  const torch::stable::accelerator::DeviceGuard guard_;
  std::vector<Tensor> uploads_;
};

int64_t longest(const std::vector<Column>& columns) {
  int64_t length = 0;
  for (const Column& column : columns) length = std::max(length, column.length);
  return length;
}

// The sums are float64 whether or not the caller asks for that.
Tensor gram(std::vector<Tensor> tensors, std::vector<int64_t> tasks, std::vector<int64_t> counts,
            int64_t m, bool /*exact*/) {
  const auto columns = read_columns(tensors, tasks, counts, m);
  OnDevice device(tensors.front());
  const int parts = blocks_for(longest(columns), std::max<int64_t>(1024 / gram_tiles(m), 1));
  const Tensor partial = new_scratch(tensors.front(), parts * m * m);
  const Tensor result = zeros_near(tensors.front(), {m, m});
  device.gram(device.table(columns, m), parts, doubles(partial), doubles(result));
  return result;
}

std::vector<Tensor> combine(std::vector<Tensor> tensors, std::vector<int64_t> tasks,
                            std::vector<int64_t> counts, std::vector<double> weights) {
  const auto columns = read_columns(tensors, tasks, counts, weights.size());
  OnDevice device(tensors.front());
  std::vector<Tensor> results;
  std::vector<Buffer> buffers;
  for (const Column& column : columns) {
    results.push_back(column.new_result());
    buffers.push_back(buffer_of(results.back()));
  }
  const Table table = device.table(columns, weights.size());
  device.combine(table, blocks_for(longest(columns)), device.copy(weights), device.copy(buffers));
  return results;
}

void sketch(Tensor out, std::vector<Tensor> tensors, std::vector<int64_t> keys) {
  prepare_sketch(out, tensors, keys);
  if (tensors.empty()) return;
  const std::vector<int64_t> zeros(tensors.size(), 0), ones(tensors.size(), 1);
  const auto columns = read_columns(tensors, zeros, ones, 1);
  OnDevice device(out);
  device.sketch(device.table(columns, 1), blocks_for(longest(columns)), device.copy(keys),
                buffer_of(out), out.numel());
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_mgda, CUDA, library) {
  library.impl("gram", TORCH_BOX(&gram));
  library.impl("combine", TORCH_BOX(&combine));
  library.impl("sketch", TORCH_BOX(&sketch));
  library.impl("min_norm", TORCH_BOX(&min_norm_operator<OnDevice>));
  library.impl("mgda3", TORCH_BOX(&mgda3_operator<OnDevice>));
}

}  // namespace mgda
