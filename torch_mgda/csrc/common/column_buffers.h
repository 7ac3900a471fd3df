// One parameter's gradients, for the tasks that have one, as raw buffers in the same memory order.
#pragma once

#include <vector>

#include "elements.h"

namespace mgda {

struct ColumnBuffers {
  int64_t length = 0;
  std::vector<int64_t> tasks;
  std::vector<Buffer> buffers;
};

}  // namespace mgda
