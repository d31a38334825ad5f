// Convolutions at a stride of one, and their gradients. jaxsz/native/convolution.py calls them.
#pragma once

#include "ends.h"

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
    const Matrix kernel = matrix_of(kernel_.values, taps_.volume() * maps_, features_);
    auto work = [&](int, int64_t first, int64_t last) {
      Neighbourhood x(blocks.largest, taps_, before_, maps_);
      Matrix y(blocks.largest.pixels(), features_);
      for (int64_t number = first; number < last; ++number) {
        const Block block = blocks[number];
        const float* values = x.fill(block, input_);
        multiply(values, x.pixels, x.under_taps, kernel, y);
        block.for_lines([&](Line line, int pixel) { result_.write(line, y[pixel], y.pitch); });
      }
    };
    call_.in_parallel(blocks.count, call_.shares(blocks.count), work);
  }

  void kernel_gradient(const Array& to_kernel) const {
    const Blocks blocks = blocks_of(result_.size);
    const int shares = call_.shares_of_sum(blocks.count);
    SharedSum total(shares, taps_.volume() * maps_, features_);
    call_.in_parallel(blocks.count, shares, [&](int share, int64_t first, int64_t last) {
      Neighbourhood x(blocks.largest, taps_, before_, maps_);
      Matrix g(blocks.largest.pixels(), features_), &sum = total.begin(share);
      g.clear();
      for (int64_t number = first; number < last; ++number) {
        const Block block = blocks[number];
        const float* values = x.fill(block, input_);
        block.for_lines([&](Line line, int pixel) { result_.read(line, g[pixel], g.pitch); });
        multiply(values, x.under_taps, x.pixels, g, sum, true);
      }
    });
    total.write(to_kernel.values);
  }

  // The result's gradient, convolved with the mirrored and transposed kernel.
  void input_gradient(const Array& to_scale_and_shift, const Array* to_parts) const {
    const Blocks blocks = blocks_of(input_.size);
    const Matrix kernel = transposes_of(kernel_.values, taps_.volume(), maps_, features_);
    const Size after{taps_.depth - 1 - before_.depth, taps_.height - 1 - before_.height,
                     taps_.width - 1 - before_.width};
    const int shares = call_.shares(blocks.count);
    SharedSum total(shares, 2, input_.scale.size);
    call_.in_parallel(blocks.count, shares, [&](int share, int64_t first, int64_t last) {
      Neighbourhood g(blocks.largest, taps_, after, features_, true);
      Matrix to_input(blocks.largest.pixels(), maps_), &sums = total.begin(share);
      for (int64_t number = first; number < last; ++number) {
        const Block block = blocks[number];
        const float* values = g.fill(block, result_);
        multiply(values, g.pixels, g.under_taps, kernel, to_input);
        block.for_lines([&](Line line, int pixel) {
          input_.write_gradient(line, to_input[pixel], to_input.pitch, to_parts, sums);
        });
      }
    });
    total.write(to_scale_and_shift.values);
  }

 private:
  static Size size_of(const Array& x) { return {x.shape[1], x.shape[2], x.shape[3]}; }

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

// (kernel, scale, shift, *parts) -> (result, places)
inline void convolve(const Call& call) {
  Convolution(call, call.outputs[0], call.outputs[1], 3).forward();
}

// (kernel, scale, shift, g, places, *parts) -> to the kernel
inline void convolve_to_kernel(const Call& call) {
  Convolution(call, call.inputs[3], call.inputs[4], 5).kernel_gradient(call.outputs[0]);
}

// (kernel, scale, shift, g, places, *parts) -> (to scale and shift, *to parts)
inline void convolve_to_input(const Call& call) {
  Convolution(call, call.inputs[3], call.inputs[4], 5)
      .input_gradient(call.outputs[0], &call.outputs[1]);
}

}  // namespace jaxsz
