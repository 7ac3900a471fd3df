// Runs every CUDA kernel on a Jacobian from standard input. test_cuda_on_host.py has the format.
// Each array is an allocation of its own, so that AddressSanitizer sees any step beyond it.

#include "shim.h"
// The shim comes first.
#include <cstdio>
#include <cstdlib>
#include <memory>

#include "cuda/kernels.cuh"

using namespace mgda;

std::vector<std::unique_ptr<char[]>> allocations;

// Filled with NaN, so that reading what was never written shows.
template <typename Item>
Item* allocate(int64_t count) {
  allocations.emplace_back(new char[count * sizeof(Item)]);
  return static_cast<Item*>(memset(allocations.back().get(), 0xff, count * sizeof(Item)));
}

template <typename Item>
Item* zeros(int64_t count) {
  return static_cast<Item*>(memset(allocate<Item>(count), 0, count * sizeof(Item)));
}

template <typename Item>
Item* read(int64_t count = 1) {
  Item* items = allocate<Item>(count);
  if (fread(items, sizeof(Item), count, stdin) != size_t(count)) abort();
  return items;
}

void write(Buffer buffer, int64_t count) {
  for (int64_t i = 0; i < count; ++i) {
    const double value = load(buffer, i);
    fwrite(&value, sizeof(value), 1, stdout);
  }
}

int main() {
  const int64_t* header = read<int64_t>(5);
  const int64_t m = header[0], columns = header[1], buckets = header[2];
  const unsigned blocks = header[3], threads = header[4], tiles = gram_tiles(m);
  const int64_t* lengths = read<int64_t>(columns);
  const double* weights = read<double>(m);
  Buffer* buffers = zeros<Buffer>(columns * m);
  Buffer* results = zeros<Buffer>(columns);
  Buffer* first_task = zeros<Buffer>(columns);
  int64_t* keys = allocate<int64_t>(columns);
  for (int64_t c = 0; c < columns; ++c) {
    const Dtype dtype = Dtype(*read<int64_t>());
    const int64_t bytes = lengths[c] * *read<int64_t>();
    for (int64_t t = 0; t < m; ++t) {
      if (*read<int64_t>()) buffers[c * m + t] = {read<char>(bytes), dtype};
    }
    results[c] = {allocate<char>(bytes), dtype};
    first_task[c] = buffers[c * m];
    keys[c] = c;
  }
  const Table table{buffers, lengths, columns, m};

  double* partial = allocate<double>(blocks * m * m);
  double* products = allocate<double>(m * m);
  launch(gram_partial_kernel, {blocks, tiles, tiles}, threads, table, partial);
  launch(gram_total_kernel, {blocks}, threads, partial, blocks, m, products);
  write({products, Dtype::kFloat64}, m * m);

  launch(combine_kernel, {blocks}, threads, table, weights, results);
  for (int64_t c = 0; c < columns; ++c) write(results[c], lengths[c]);

  double* sketch = zeros<double>(buckets);
  launch(sketch_kernel<double>, {blocks}, threads, Table{first_task, lengths, columns, 1}, keys,
         sketch, buckets);
  write({sketch, Dtype::kFloat64}, buckets);

  const Gram gram{products, m, m, false};
  double* convex = allocate<double>(m);
  launch(min_norm_kernel, {}, 1, gram, allocate<double>(MinNorm::scratch_size(gram)), convex);
  write({convex, Dtype::kFloat64}, m);

  const Mgda3Result out{zeros<int64_t>(m), zeros<double>(m * m), zeros<double>(m * m),
                        zeros<double>(m), zeros<double>(3)};
  launch(mgda3_kernel, {}, 1, gram, 1e-6, 1e-13, allocate<double>(Mgda3::scratch_size(gram)), out);
  write({out.weights, Dtype::kFloat64}, m);
}
