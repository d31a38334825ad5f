// The one matrix product that every kernel is built on.
//
// Its left side is never formed: element (i, k) is `values[rows[i] + terms[k]]`. With pixels as
// rows and a kernel's taps as terms that is a convolution, and with the two exchanged it is the
// kernel's gradient.
#pragma once

#include "memory.h"
#include "vectors.h"

namespace jaxsz {

using Offsets = Scratch<int>;

inline Offsets every(int step, int count) {
  Offsets offsets(count);
  for (int i = 0; i < count; ++i) offsets[i] = i * step;
  return offsets;
}

constexpr int kTileRows = 8;

// The distance between rows. A multiple of 512 bytes would crowd them into few sets of the cache.
constexpr int spaced(int columns) { return columns % 128 ? columns : columns + 16; }

// A matrix from some row on.
struct Rows {
  float* values;
  int columns, pitch;
};

// Uninitialised working memory, with room for whole vectors in a row and whole tiles of rows.
class Matrix {
 public:
  Matrix(int64_t rows, int columns)
      : columns(columns),
        pitch(spaced(round_up(columns, kLanes))),
        memory_((rows + kTileRows) * pitch) {}

  float* operator[](int64_t row) { return memory_.data() + row * pitch; }
  const float* operator[](int64_t row) const { return memory_.data() + row * pitch; }
  Rows from(int64_t row) const { return {const_cast<float*>((*this)[row]), columns, pitch}; }
  operator Rows() const { return from(0); }
  void clear() { std::fill(memory_.begin(), memory_.end(), 0.f); }

  const int columns, pitch;

 private:
  Scratch<float> memory_;
};

// Its rows lie `pitch` apart in `values`, or else side by side.
inline Matrix matrix_of(const float* values, int rows, int columns, int64_t pitch = 0) {
  Matrix matrix(rows, columns);
  for (int64_t row = 0; row < rows; ++row)
    for (int i = 0; i < columns; i += kLanes)
      store(matrix[row] + i, load(values + row * (pitch ? pitch : columns) + i, columns - i));
  return matrix;
}

// Writes the columns of `values` as rows that lie `pitch` apart.
inline void transpose(const float* values, int rows, int columns, float* to, int64_t pitch) {
  // The last square overlaps the one before it, since parts of vectors are slow to move.
  for (int next_row = 0; next_row < rows; next_row += kLanes) {
    const int64_t row = std::min(next_row, std::max(rows - kLanes, 0));
    for (int next_column = 0; next_column < columns; next_column += kLanes) {
      const int column = std::min(next_column, std::max(columns - kLanes, 0));
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i)
        square[i] = row + i < rows ? load(values + (row + i) * columns + column, columns - column)
                                   : Floats{};
      transpose(square);
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i)
        if (i < columns) store(to + (column + i) * pitch + row, square[i], rows - row);
    }
  }
}

// Transposes each of `count` matrices `[rows, columns]`, and stacks the results.
inline Matrix transposes_of(const float* values, int count, int rows, int columns) {
  Matrix matrix(count * columns, rows);
  for (int64_t n = 0; n < count; ++n)
    transpose(values + n * rows * columns, rows, columns, matrix[n * columns], matrix.pitch);
  return matrix;
}

// Some terms of some columns of the product.
struct Panel {
  const float* values;
  const Offsets& rows;
  const int* terms;
  int n_terms;
  const float* right;
  int64_t right_pitch;
  float* out;
  int64_t out_pitch;
  bool add;
};

// A tile's sums stay in registers: `Height` rows of `Vectors` vectors.
template <int Height, int Vectors>
__attribute__((noinline)) void multiply_panel(const Panel& panel) {
  const int n_rows = panel.rows.size();
  for (int first = 0; first < n_rows; first += Height) {
    const float* left[Height];
    Floats sums[Height][Vectors];
    float* out = panel.out + first * panel.out_pitch;
    const int64_t out_pitch = panel.out_pitch, right_pitch = panel.right_pitch;
#pragma GCC unroll 8
    for (int i = 0; i < Height; ++i) {
      left[i] = panel.values + panel.rows[std::min(first + i, n_rows - 1)];
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v)
        sums[i][v] = panel.add ? load(out + i * out_pitch + v * kLanes) : Floats{};
    }
    const float* right = panel.right;
    for (const int *term = panel.terms, *end = term + panel.n_terms; term < end; ++term) {
      Floats factors[Vectors];
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) factors[v] = in_register(load(right + v * kLanes));
#pragma GCC unroll 8
      for (int i = 0; i < Height; ++i)
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; ++v) sums[i][v] += left[i][*term] * factors[v];
      right += right_pitch;
    }
#pragma GCC unroll 8
    for (int i = 0; i < Height; ++i)
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) store(out + i * out_pitch + v * kLanes, sums[i][v]);
  }
}

// out[i, j] = (out[i, j] if `add`) + the sum over k of values[rows[i] + terms[k]] * right[k, j].
// It spoils up to a tile of rows after the last.
inline void multiply(const float* values, const Offsets& rows, const Offsets& terms, Rows right,
                     Rows out, bool add = false) {
  constexpr int kMostTerms = 160;  // A panel's right side fits into L1.
  const int n_terms = terms.size(), vectors = ceil_div(right.columns, kLanes);
  const int step = ceil_div(n_terms, ceil_div(n_terms, kMostTerms));
  for (int first = 0; first < n_terms; first += step) {
    for (int v = 0, width; v < vectors; v += width) {
      Panel panel{values, rows, &terms[first], std::min(step, n_terms - first),
                  right.values + int64_t{first} * right.pitch + v * kLanes, right.pitch,
                  out.values + v * kLanes, out.pitch, add || first > 0};
      width = vectors - v == 4 ? 2 : std::min(vectors - v, 3);
      if (width == 3) multiply_panel<kRegisters / 4, 3>(panel);
      if (width == 2) multiply_panel<kRegisters == 16 ? 6 : kTileRows, 2>(panel);
      if (width == 1) multiply_panel<kTileRows, 1>(panel);
    }
  }
}

}  // namespace jaxsz
