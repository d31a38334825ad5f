// A copy of what lies under a block's taps, with zeros outside the image, as a product's left side.
#pragma once

#include "blocks.h"
#include "minimal.h"

namespace jaxsz {

// For minimal filtering, a line holds its phases one after another, with a pixel for each tile.
class Neighbourhood {
 public:
  Neighbourhood(const Block& largest, Size taps, Size before, int maps, bool minimal, bool mirrored)
      : taps_{taps.depth, taps.height, minimal ? 1 : taps.width}, before_(before), maps_(maps),
        pitch_(spaced(minimal ? round_up(maps, kLanes) : maps)), minimal_(minimal),
        columns_(ceil_div(largest.size.width, minimal ? kTile : 1)), size_(widened(largest.size)),
        memory_(int64_t{largest.images} * size_.volume() * pitch_),
        line_(minimal * (kTile * columns_ + 2) * pitch_, 0.f) {
    under_taps.resize(taps_.volume() * maps);
    for (int tap = 0; tap < taps_.volume(); ++tap) {
      const int n = mirrored ? taps_.volume() - 1 - tap : tap, line = n / taps_.width;
      const int first =
          offset(0, line / taps.height, line % taps.height) + n % taps_.width * pitch_;
      for (int map = 0; map < maps; ++map) under_taps[tap * maps + map] = first + map;
    }
  }

  // `source.read(line, to, pitch)` writes a line's pixels, `pitch` apart.
  template <typename Source>
  void fill(const Block& block, const Source& source) {
    const Line first = block.first;
    const Size size = source.size;
    const Line corner{first.image, first.plane - before_.depth, first.row - before_.height};
    Block{corner, block.images, widened(block.size)}.for_lines([&](Line line, int) {
      float* to = memory_.data() + offset(line.image - corner.image, line.plane - corner.plane,
                                          line.row - corner.row);
      if (line.plane < 0 || line.plane >= size.depth || line.row < 0 || line.row >= size.height)
        return clear(to, size_.width * pitch_);
      if (minimal_) {
        source.read(line, line_.data() + before_.width * pitch_, pitch_);
        for (int tile = 0; tile < columns_; ++tile)
          to_phases<kPixelPhases>(&line_[kTile * tile * pitch_], pitch_, to + tile * pitch_,
                                  columns_ * pitch_, maps_);
        return;
      }
      const int end = before_.width + size.width;
      clear(to, before_.width * pitch_);
      source.read(line, to + before_.width * pitch_, pitch_);
      clear(to + end * pitch_, (size_.width - end) * pitch_);
    });
    pixels.resize(block.pixels() / block.size.width * columns_);
    int* pixel = pixels.data();
    Block{{}, block.images, block.size}.for_lines([&](Line line, int) {
      const int start = offset(line.image, line.plane, line.row);
      for (int i = 0; i < columns_; ++i) *pixel++ = start + i * pitch_;
    });
  }

  const float* values(int phase = 0) const { return memory_.data() + phase * columns_ * pitch_; }

  Offsets pixels, under_taps;

 private:
  Size widened(Size size) const {
    return {size.depth + taps_.depth - 1, size.height + taps_.height - 1,
            minimal_ ? kPhases * columns_ : size.width + taps_.width - 1};
  }

  int offset(int image, int plane, int row) const {
    return Line{image, plane, row}.number(size_) * size_.width * pitch_;
  }

  Size taps_, before_;
  int maps_, pitch_;
  bool minimal_;
  int columns_;
  Size size_;
  Scratch<float> memory_, line_;
};

}  // namespace jaxsz
