// The two ends of a convolution, a line at a time: how its input is read, and its result written.
// Each end also goes the other way, for the gradient.
#pragma once

#include "blocks.h"
#include "call.h"

namespace jaxsz {

// Arrays `[image, depth, height, width, map]` side by side as maps. With a scale and a shift for
// each map, the convolution sees `relu(scale * x + shift)`.
struct Input {
  std::vector<Array> parts;
  Array scale, shift;
  Size size;

  void read(Line line, float* to, int pitch) const {
    int first = 0;
    for (const Array& part : parts) {
      const int maps = part.shape[4], step = part.pitch;
      const float* from = part.values + line.number(size) * size.width * step;
      if (maps == pitch && step == pitch && !scale.size) return copy(to, from, size.width * maps);
      // Stores could change any member, for all that the compiler knows.
      const float *scales = scale.values + first, *shifts = shift.values + first;
      const int width = size.width, whole = scale.size ? maps - maps % kLanes : 0;
      for (int column = 0; column < width; ++column, from += step) {
        float* pixel = to + column * pitch + first;
        for (int i = 0; i < whole; i += kLanes)
          store(pixel + i, relu(load(scales + i) * load(from + i) + load(shifts + i)));
        for (int i = whole; i < maps; i += kLanes) {
          const Floats x = load(from + i, maps - i);
          store(pixel + i, scale.size ? relu(affine(x, first + i, maps - i)) : x, maps - i);
        }
      }
      first += maps;
    }
  }

  // The two rows of `sums` collect the gradients of the scale and of the shift.
  void write_gradient(Line line, const float* from, int pitch, const Array* to_parts,
                      Matrix& sums) const {
    int first = 0;
    for (const Array& part : parts) {
      const int maps = part.shape[4], step = part.pitch;
      const int64_t start = line.number(size) * size.width * step;
      float* to = to_parts++->values + start;
      for (int i = 0; i < maps; i += kLanes) {
        const int map = first + i, left = maps - i;
        Floats to_scale{}, to_shift{};
        for (int column = 0; column < size.width; ++column) {
          Floats g = load(from + column * pitch + map, left);
          if (scale.size) {
            const Floats x = load(part.values + start + column * step + i, left);
            g = affine(x, map, left) > 0 ? g : Floats{};
            to_scale += g * x, to_shift += g;
            g *= load(scale.values + map, left);
          }
          store(to + column * step + i, g, left);
        }
        if (!scale.size) continue;
        store(sums[0] + map, load(sums[0] + map, left) + to_scale, left);
        store(sums[1] + map, load(sums[1] + map, left) + to_shift, left);
      }
      first += maps;
    }
  }

  Floats affine(Floats x, int map, int left) const {
    return load(scale.values + map, left) * x + load(shift.values + map, left);
  }
};

// The result, or its gradient. `size` and `features` are those of the convolution itself, which
// is then kept, max-pooled over `down` × `across` pixels, or spread.
//
// Spread, a pixel's features are 2 × 2 pixels of the result, less a border of one pixel.
struct Result {
  Array array, places;  // A place is a byte: which pixel of its window a maximum came from.
  Size size;
  int features, down, across;
  bool spread;

  // The lines of a pool window follow `line` in `from`.
  void write(Line line, const float* from, int pitch) const {
    if (spread) {
      return for_spread(line, pitch, [&](float* to, int at, int n) { copy(to, from + at, n); });
    }
    if (down * across > 1) return pool(line, from, pitch);
    float* to = array.values + first_pixel(line) * array.pitch;
    for (int column = 0; column < size.width; ++column)
      copy(to + column * array.pitch, from + column * pitch, features);
  }

  void read(Line line, float* to, int pitch) const {
    if (spread) {
      clear(to, size.width * pitch);
      return for_spread(line, pitch, [&](float* from, int at, int n) { copy(to + at, from, n); });
    }
    if (down * across > 1) return unpool(line, to, pitch);
    const float* from = array.values + first_pixel(line) * array.pitch;
    for (int column = 0; column < size.width; ++column)
      copy(to + column * pitch, from + column * array.pitch, features);
  }

 private:
  int64_t first_pixel(Line line) const {
    const Size stored{array.shape[1], array.shape[2], array.shape[3]};
    return Line{line.image, line.plane, line.row / down}.number(stored) * stored.width;
  }

  int8_t* places_of(int64_t pixel) const {
    return (int8_t*)places.values + pixel * places.shape.back();
  }

  void pool(Line line, const float* from, int pitch) const {
    if (line.row % down) return;
    // A window that is cut short repeats a pixel, which then loses the tie.
    const int below = line.row + 1 < size.height ? (down - 1) * size.width * pitch : 0;
    int64_t pixel = first_pixel(line);
    for (int column = 0; column < size.width; column += across, ++pixel) {
      const int beside = column + 1 < size.width ? (across - 1) * pitch : 0;
      const int window[] = {0, beside, below, below + beside};
      for (int i = 0; i < features; i += kLanes) {
        const float* corner = from + column * pitch + i;
        Floats best = load(corner);
        Ints place{};
#pragma GCC unroll 3
        for (int other = 1; other < 4; ++other) {
          const Floats y = load(corner + window[other]);
          place = y > best ? Ints{} + other : place;
          best = y > best ? y : best;
          best = y != y ? y : best;
        }
        store(array.values + pixel * features + i, best, features - i);
        if (places.size) store(places_of(pixel) + i, __builtin_convertvector(place, Bytes));
      }
    }
  }

  void unpool(Line line, float* to, int pitch) const {
    const int upper_left = 2 * (line.row % down);
    int64_t pixel = first_pixel(line);
    for (int column = 0; column < size.width; column += across, ++pixel) {
      for (int i = 0; i < features; i += kLanes) {
        const Floats g = load(array.values + pixel * features + i, features - i);
        const Ints place = widen(load<Bytes>(places_of(pixel) + i));
        float* at = to + column * pitch + i;
        store(at, place == upper_left ? g : Floats{}, features - i);
        if (across > 1 && column + 1 < size.width)
          store(at + pitch, place == upper_left + 1 ? g : Floats{}, features - i);
      }
    }
  }

  // Calls `move(in the array, offset in the line, count)` with each run of values.
  template <typename Move>
  void for_spread(Line line, int pitch, Move move) const {
    const int maps = features / 4;
    for (int half = 0; half < 2; ++half) {
      const int row = 2 * line.row + half - 1;
      if (row < 0 || row >= array.shape[2]) continue;
      float* values = array.values + first_pixel({line.image, line.plane, row}) * maps;
      for (int column = 0; column < size.width; ++column) {
        const int first = column == 0, last = column + 1 < size.width ? 2 : 1;
        move(values + (2 * column - 1 + first) * maps, column * pitch + (2 * half + first) * maps,
             (last - first) * maps);
      }
    }
  }
};

}  // namespace jaxsz
