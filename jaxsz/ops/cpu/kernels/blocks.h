// Cuts `[image, depth, height, width]` into blocks of whole lines that fit into a core's cache.
#pragma once

#include "product.h"

namespace jaxsz {

struct Size {
  int depth, height, width;
  int volume() const { return depth * height * width; }
};

struct Line {
  int64_t image;
  int plane, row;
  int64_t number(Size size) const { return (image * size.depth + plane) * size.height + row; }
};

struct Block {
  Line first;
  int images;
  Size size;

  int pixels() const { return images * size.volume(); }

  // Calls `visit(line, pixel)` with each line, and the number in the block of its first pixel.
  template <typename Visit>
  void for_lines(Visit visit) const {
    for (int image = 0, pixel = 0; image < images; ++image)
      for (int plane = 0; plane < size.depth; ++plane)
        for (int row = 0; row < size.height; ++row, pixel += size.width)
          visit(Line{first.image + image, first.plane + plane, first.row + row}, pixel);
  }
};

class Blocks {
 public:
  // A pixel takes `values` floats of working memory. Blocks start at a multiple of `rows_together`.
  Blocks(int images, Size size, int values, int threads, int rows_together = 1)
      : images_(images), size_(size) {
    constexpr int64_t kCachedValues = 1 << 17;
    const int64_t fair = ceil_div(int64_t{images} * size.volume(), 2 * threads);
    const int most = std::clamp<int64_t>(std::min(kCachedValues / values, fair), 32, 1024);
    auto even_part = [](int whole, int most) -> int {
      return ceil_div(whole, ceil_div(whole, std::max(most, 1)));
    };
    const int rows = round_up(even_part(size.height, most / size.width), rows_together);
    const int planes = even_part(size.depth, most / (size.height * size.width));
    largest = {{}, even_part(images, most / size.volume()), {planes, rows, size.width}};
    down_ = ceil_div(size.height, rows), deep_ = ceil_div(size.depth, planes);
    count = ceil_div(images, largest.images) * deep_ * down_;
  }

  Block operator[](int64_t number) const {
    const Line first{number / down_ / deep_ * largest.images,
                     int(number / down_ % deep_) * largest.size.depth,
                     int(number % down_) * largest.size.height};
    return {first,
            std::min<int>(largest.images, images_ - first.image),
            {std::min(largest.size.depth, size_.depth - first.plane),
             std::min(largest.size.height, size_.height - first.row), size_.width}};
  }

  Block largest;
  int64_t count;

 private:
  int images_, down_, deep_;
  Size size_;
};

}  // namespace jaxsz
