// Power spectra of overlapping frames, as products with cosines and sines.
//
// A frame is folded twice, which leaves a quarter of the arithmetic. About its middle, cosines are
// even and sines odd. About its quarter, each is even in every other bin and odd in the rest.
#pragma once

#include "call.h"

namespace jaxsz {

// Four matrices: for the cosines of the two kinds of bin, then for their sines.
using Quarters = std::vector<Matrix>;

// Writes a frame's channels from `column` on, and spoils the rest of the last vector.
// `tapers` has a weight for the samples near the frame's ends, and one for those near its middle.
// Unless `Careful`, it reads up to a vector past the frame.
template <bool Careful>
void fold(const float* samples, int frame, int channels, const Array& tapers, Quarters& folded,
          int column) {
  // Stores could change any member, for all that the compiler knows.
  const float* weights = tapers.values;
  const int64_t n_terms = tapers.shape[0], pitch = folded[0].pitch;
  float* const to[] = {folded[0][0], folded[1][0], folded[2][0], folded[3][0]};
  for (int i = 0; i < channels; i += kLanes) {
    auto sample = [=](int64_t time) {
      return load(samples + time * channels + i, Careful ? channels - i : kLanes);
    };
    const Floats offset = sample(0);  // A large one would cancel only up to rounding.
    Floats mean = frame % 2 ? sample(frame - 1) - offset : Floats{};
    for (int time = 1; time < frame; time += 2)
      mean += (sample(time - 1) - offset) + (sample(time) - offset);
    mean /= float(frame);
    for (int64_t time = 0, at = column + i; time < n_terms; ++time, at += pitch) {
      const Floats a = sample(time) - offset, b = sample(time ? frame - time : 0) - offset;
      const Floats c = sample(frame / 2 - time) - offset, d = sample(frame / 2 + time) - offset;
      const float outer = weights[2 * time], inner = weights[2 * time + 1];
      const Floats ends = outer * (a + b - 2 * mean), middle = inner * (c + d - 2 * mean);
      store(to[0] + at, ends + middle);
      store(to[1] + at, ends - middle);
      store(to[2] + at, outer * (a - b) - inner * (c - d));
      store(to[3] + at, outer * (a - b) + inner * (c - d));
    }
  }
}

inline void write_power(const Quarters& parts, int row, const Array& floor, float* to, int bins) {
  const float* const from[] = {parts[0][row], parts[1][row], parts[2][row], parts[3][row]};
  const bool logarithm = floor.size;
  const float added = logarithm ? floor.values[0] : 0;
  for (int i = 0; 2 * i < bins; i += kLanes) {
    auto power = [&](int kind) {
      const Floats real = load(from[kind] + i), imaginary = load(from[2 + kind] + i);
      const Floats squared = real * real + imaginary * imaginary;
      return logarithm ? log(squared + added) : squared;
    };
    const Floats even = power(0), odd = power(1);
    const int left = bins - 2 * i;
    store(to + 2 * i, interleave<0>(even, odd), left);
    if (left > kLanes) store(to + 2 * i + kLanes, interleave<1>(even, odd), left - kLanes);
  }
}

// (x `[window, time, channel]`, tapers, bases `[4, time, bin / 2]`, floor)
// -> `[window, frame, channel, bin]`. With a floor, the result is log(power + floor).
inline void spectra(const Call& call) {
  const Array &x = call.inputs[0], &bases = call.inputs[2], &out = call.outputs[0];
  const int frame = call.setting("frame"), hop = call.setting("hop");
  const int times = x.shape[1], frames = out.shape[1], channels = out.shape[2], bins = out.shape[3];
  const int n_terms = bases.shape[1], half = bases.shape[2];
  Quarters sinusoids;
  for (int64_t n = 0; n < 4; ++n)
    sinusoids.push_back(matrix_of(bases.values + n * n_terms * half, n_terms, half));
  const int together = round_up(ceil_div(64, channels), 4);  // Frames in one product.
  const int64_t total = int64_t{out.shape[0]} * frames, tasks = ceil_div(total, together);

  call.in_parallel(tasks, call.shares(tasks), [&](int, int64_t first, int64_t last) {
    Quarters folded, parts;
    for (int n = 0; n < 4; ++n) {
      folded.emplace_back(n_terms, together * channels + kLanes);
      parts.emplace_back(together * channels, half);
    }
    const Offsets terms = every(folded[0].pitch, n_terms);
    for (int64_t start = first * together; start < last * together; start += together) {
      const int count = std::min<int64_t>(together, total - start);
      for (int64_t n = start; n < start + count; ++n) {
        const int64_t at = (n / frames * times + n % frames * hop) * channels;
        const bool near_end = at + int64_t{frame} * channels + kLanes > x.size;
        (near_end ? fold<true> : fold<false>)(x.values + at, frame, channels, call.inputs[1],
                                              folded, (n - start) * channels);
      }
      const Offsets rows = every(1, count * channels);
      for (int n = 0; n < 4; ++n) multiply(folded[n][0], rows, terms, sinusoids[n], parts[n]);
      for (int row : rows)
        write_power(parts, row, call.inputs[3], out.values + (start * channels + row) * bins, bins);
    }
  });
}

}  // namespace jaxsz
