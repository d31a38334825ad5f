// Power spectra of overlapping frames, as products with cosines and sines.
#pragma once

#include "call.h"

namespace jaxsz {

// (x `[window, time, channel]`, cosines, sines, floor) -> `[window, frame, channel, bin]`
//
// A frame is folded about its middle, which halves both products: cosines meet the sums of
// mirrored samples, and sines their differences. With a floor, the result is log(power + floor).
inline void spectra(const Call& call) {
  const Array &x = call.inputs[0], &floor = call.inputs[3], &out = call.outputs[0];
  const int frame = call.setting("frame"), hop = call.setting("hop"), half = frame / 2 + 1;
  const int times = x.shape[1], frames = out.shape[1], channels = out.shape[2], bins = out.shape[3];
  const Matrix cosines = matrix_of(call.inputs[1].values, half, bins);
  const Matrix sines = matrix_of(call.inputs[2].values, half, bins);
  const int together = round_up(ceil_div(96, channels), 4);  // Frames in one product.
  const int64_t total = int64_t{out.shape[0]} * frames, tasks = ceil_div(total, together);

  auto fold = [&](int64_t number, Matrix& sums, Matrix& differences, int column) {
    const float* samples = x.values + (number / frames * times + number % frames * hop) * channels;
    for (int i = 0; i < channels; i += kLanes) {
      auto sample = [&](int64_t time) { return load(samples + time * channels + i, channels - i); };
      const Floats offset = sample(frame / 2);  // It would cancel only up to rounding.
      for (int time = 0; time < half; ++time) {
        const Floats early = sample(time) - offset, late = sample(time ? frame - time : 0) - offset;
        store(sums[time] + column + i, early + late, channels - i);
        store(differences[time] + column + i, early - late, channels - i);
      }
    }
  };

  call.in_parallel(tasks, call.shares(tasks), [&](int, int64_t first, int64_t last) {
    Matrix sums(half, together * channels), differences(half, together * channels);
    Matrix real(together * channels, bins), imaginary(together * channels, bins);
    const Offsets terms = every(sums.pitch, half);
    for (int64_t start = first * together; start < last * together; start += together) {
      const int count = std::min<int64_t>(together, total - start);
      for (int n = 0; n < count; ++n) fold(start + n, sums, differences, n * channels);
      const Offsets rows = every(1, count * channels);
      multiply(sums[0], rows, terms, cosines, real);
      multiply(differences[0], rows, terms, sines, imaginary);
      for (int row : rows) {
        for (int i = 0; i < bins; i += kLanes) {
          const Floats a = load(real[row] + i), b = load(imaginary[row] + i), power = a * a + b * b;
          store(out.values + (start * channels + row) * bins + i,
                floor.size ? log(power + floor.values[0]) : power, bins - i);
        }
      }
    }
  });
}

}  // namespace jaxsz
