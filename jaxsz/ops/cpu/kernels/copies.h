// Copies that rearrange values and change none.
#pragma once

#include "call.h"

namespace jaxsz {

// `[count, rows, columns]` -> `[count, columns, rows]`
inline void transposes(const Call& call) {
  const Array &x = call.inputs[0], &out = call.outputs[0];
  const int count = x.shape[0], rows = x.shape[1], columns = x.shape[2];
  call.in_parallel(count, call.shares(count), [&](int, int64_t first, int64_t last) {
    const int64_t size = int64_t{rows} * columns;
    for (int64_t n = first; n < last; ++n)
      transpose(x.values + n * size, rows, columns, out.values + n * size, rows);
  });
}

// vector -> its consecutive pieces. XLA would compile a loop for each.
inline void cut(const Call& call) {
  const float* from = call.inputs[0].values;
  for (const Array& piece : call.outputs) copy(piece.values, from, piece.size), from += piece.size;
}

}  // namespace jaxsz
