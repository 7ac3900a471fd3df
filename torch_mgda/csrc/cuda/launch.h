// Launches the kernels on a stream. This keeps torch's headers away from nvcc.
#pragma once

#include <stddef.h>

#include "../solvers/mgda3.h"
#include "table.h"

namespace mgda {

// No method waits for the device; each throws if its launch is refused.
struct Launcher {
  void* stream;

  void upload(const void* host, size_t bytes, void* device) const;
  void gram(Table table, int parts, double* partial, double* result) const;
  void combine(Table table, int blocks, const double* weights, const Buffer* results) const;
  void sketch(Table table, int blocks, const int64_t* keys, Buffer out, int64_t buckets) const;
  void min_norm(const Gram& gram, double* scratch, double* weights) const;
  void mgda3(const Gram& gram, double tol, double noise, double* scratch, Mgda3Result out) const;
};

}  // namespace mgda
