// Convolutions at a stride of one, and their gradients. jaxsz/ops/cpu/convolution.py calls them.
#pragma once

#include "ends.h"
#include "neighbourhood.h"

namespace jaxsz {

class Convolution {
 public:
  // The call's inputs are the kernel, the scale, the shift, and from `first_part` on the parts.
  Convolution(const Call& call, const Array& result, const Array& places, int first_part)
      : call_(call), kernel_(call.inputs[0]), maps_(kernel_.shape[3]), features_(kernel_.shape[4]),
        images_(result.shape[0]), taps_{kernel_.shape[0], kernel_.shape[1], kernel_.shape[2]},
        before_{call.setting("front"), call.setting("top"), call.setting("left")},
        input_{{call.inputs.begin() + first_part, call.inputs.end()}, call.inputs[1],
               call.inputs[2], size_of(call.inputs[first_part])},
        result_{result, places,
                {call.setting("depth"), call.setting("height"), call.setting("width")}, features_,
                call.setting("down"), call.setting("across"), call.setting("spread") != 0} {}

  void forward() const {
    const Blocks blocks = blocks_of(result_.size, result_.down);
    Matrix kernel = matrix_of(kernel_.values, taps_.volume() * maps_, features_, kernel_.pitch);
    correlate(blocks, input_, std::move(kernel), maps_, before_, false,
              [&](int, Line line, const float* y, int pitch) { result_.write(line, y, pitch); });
  }

  // The result's gradient, convolved with the mirrored and transposed kernel.
  void input_gradient(const Array& to_scale, const Array& to_shift, const Array* to_parts) const {
    const Blocks blocks = blocks_of(input_.size);
    Matrix kernel = transposes_of(whole_rows().data(), taps_.volume(), maps_, features_);
    const Size after{taps_.depth - 1 - before_.depth, taps_.height - 1 - before_.height,
                     taps_.width - 1 - before_.width};
    SharedSum total(call_.shares(blocks.count), 2, input_.scale.size);
    for (int share = 0; share < call_.shares(blocks.count); ++share) total.begin(share);
    correlate(blocks, result_, std::move(kernel), features_, after, true,
              [&](int share, Line line, const float* g, int pitch) {
                input_.write_gradient(line, g, pitch, to_parts, total.part(share));
              });
    const Matrix& sums = total.finish();
    copy(to_scale.values, sums[0], to_scale.size);
    copy(to_shift.values, sums[1], to_shift.size);
  }

  void kernel_gradient(const Array& to_kernel) const {
    if (call_.setting("minimal")) return kernel_gradient_by_phases(to_kernel);
    const Blocks blocks = blocks_of(result_.size);
    const int shares = call_.shares_of_sum(blocks.count);
    SharedSum total(shares, taps_.volume() * maps_, features_);
    call_.in_parallel(blocks.count, shares, [&](int share, int64_t first, int64_t last) {
      Neighbourhood x(blocks.largest, taps_, before_, maps_, false, false);
      Matrix g(blocks.largest.pixels(), features_), &sum = total.begin(share);
      g.clear();
      for (int64_t number = first; number < last; ++number) {
        const Block block = blocks[number];
        x.fill(block, input_);
        block.for_lines([&](Line line, int pixel) { result_.read(line, g[pixel], g.pitch); });
        multiply(x.values(), x.under_taps, x.pixels, g, sum, true);
      }
    });
    total.write(to_kernel.values, to_kernel.pitch);
  }

 private:
  // Calls `write(share, line, values, pitch)` with each line of the result.
  template <typename Source, typename Write>
  void correlate(const Blocks& blocks, const Source& source, Matrix by_taps, int maps, Size before,
                 bool mirrored, Write write) const {
    const int width = blocks.largest.size.width, terms = lines() * maps;
    const bool minimal = call_.setting("minimal");
    const Matrix kernel =
        minimal ? kernel_in_phases(by_taps, lines(), maps, mirrored) : std::move(by_taps);
    auto work = [&](int share, int64_t first, int64_t last) {
      Neighbourhood x(blocks.largest, taps_, before, maps, minimal, mirrored);
      const int tiles = minimal * tiles_of(blocks.largest);
      Matrix y(blocks.largest.pixels(), kernel.columns), phases(kPhases * tiles, kernel.columns);
      for (int64_t number = first; number < last; ++number) {
        const Block block = blocks[number];
        x.fill(block, source);
        if (minimal) {
          for (int phase = 0; phase < kPhases; ++phase)
            multiply(x.values(phase), x.pixels, x.under_taps, kernel.from(phase * terms),
                     phases.from(phase * tiles));
          int tile = 0;  // A line's last tile may run on into the next line, which comes later.
          block.for_lines([&](Line, int pixel) {
            for (int column = 0; column < width; column += kTile)
              from_phases<kResultPhases>(phases[tile++], int64_t{tiles} * phases.pitch,
                                         y[pixel + column], y.pitch, y.columns);
          });
        } else {
          multiply(x.values(), x.pixels, x.under_taps, kernel, y);
        }
        block.for_lines([&](Line line, int pixel) { write(share, line, y[pixel], y.pitch); });
      }
    };
    call_.in_parallel(blocks.count, call_.shares(blocks.count), work);
  }

  void kernel_gradient_by_phases(const Array& to_kernel) const {
    const Blocks blocks = blocks_of(result_.size);
    const int shares = call_.shares_of_sum(blocks.count), tiles = tiles_of(blocks.largest);
    const int width = result_.size.width, terms = lines() * maps_, spacing = terms + kTileRows;
    SharedSum total(shares, kPhases * spacing, features_);
    call_.in_parallel(blocks.count, shares, [&](int share, int64_t first, int64_t last) {
      Neighbourhood x(blocks.largest, taps_, before_, maps_, true, false);
      Matrix g(width, features_), phases(kPhases * tiles, features_), &sum = total.begin(share);
      g.clear();
      for (int64_t number = first; number < last; ++number) {
        x.fill(blocks[number], input_);
        int tile = 0;
        blocks[number].for_lines([&](Line line, int) {
          result_.read(line, g[0], g.pitch);
          for (int column = 0; column < width; column += kTile)
            to_phases<kResultPhases>(g[column], g.pitch, phases[tile++],
                                     int64_t{tiles} * phases.pitch, features_);
        });
        for (int phase = 0; phase < kPhases; ++phase)
          multiply(x.values(phase), x.under_taps, x.pixels, phases.from(phase * tiles),
                   sum.from(phase * spacing), true);
      }
    });
    const Matrix& sum = total.finish();
    Matrix taps(3, features_);
    for (int64_t term = 0; term < terms; ++term) {
      from_phases<kTapPhases>(sum[term], int64_t{spacing} * sum.pitch, taps[0], taps.pitch,
                              features_);
      for (int tap = 0; tap < 3; ++tap)
        copy(to_kernel.values + ((term / maps_ * 3 + tap) * maps_ + term % maps_) * kernel_.pitch,
             taps[tap], features_);
    }
  }

  // The kernel without the other groups' features.
  Scratch<float> whole_rows() const {
    const int64_t rows = taps_.volume() * maps_;
    Scratch<float> values(rows * features_);
    for (int64_t row = 0; row < rows; ++row)
      copy(&values[row * features_], kernel_.values + row * kernel_.pitch, features_);
    return values;
  }

  static Size size_of(const Array& x) { return {x.shape[1], x.shape[2], x.shape[3]}; }

  static int tiles_of(const Block& block) {
    return block.pixels() / block.size.width * ceil_div(block.size.width, kTile);
  }

  // How many lines of the image lie under the taps.
  int lines() const { return taps_.depth * taps_.height; }

  Blocks blocks_of(Size size, int rows_together = 1) const {
    return {images_, size, maps_ + features_, call_.threads(), rows_together};
  }

  const Call& call_;
  Array kernel_;
  int maps_, features_, images_;
  Size taps_, before_;
  Input input_;
  Result result_;
};

// Each group is a convolution of its own. With several, none has an activation, a pool or parts.
inline void by_group(const Call& whole, void (*run)(const Call&)) {
  for (int group = 0, groups = whole.setting("groups"); group < groups; ++group) {
    Call call = whole;
    for (auto* arrays : {&call.inputs, &call.outputs})
      for (Array& array : *arrays) array.select_group(group, groups);
    run(call);
  }
}

// (kernel, scale, shift, *parts) -> (result, places)
inline void convolve(const Call& whole) {
  by_group(whole, [](const Call& call) {
    Convolution(call, call.outputs[0], call.outputs[1], 3).forward();
  });
}

// (kernel, scale, shift, g, places, *parts) -> to the kernel
inline void convolve_to_kernel(const Call& whole) {
  by_group(whole, [](const Call& call) {
    Convolution(call, call.inputs[3], call.inputs[4], 5).kernel_gradient(call.outputs[0]);
  });
}

// (kernel, scale, shift, g, places, *parts) -> (to scale, to shift, *to parts)
inline void convolve_to_input(const Call& whole) {
  by_group(whole, [](const Call& call) {
    Convolution(call, call.inputs[3], call.inputs[4], 5)
        .input_gradient(call.outputs[0], call.outputs[1], &call.outputs[2]);
  });
}

}  // namespace jaxsz
