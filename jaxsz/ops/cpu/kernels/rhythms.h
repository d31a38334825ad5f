// The bands and peaks of a spectrum, with one spectrum in each lane, and their summary.
#pragma once

#include "call.h"

namespace jaxsz {

// (power `[window, segment, channel, bin]`, edges of bands, edges of peaks' ranges, two floors)
// -> `[window, frame, channel, band + range]`. An edge is the number of a bin.
inline void rhythms(const Call& call) {
  const Array &x = call.inputs[0], &out = call.outputs[0];
  const float *bands = call.inputs[1].values, *ranges = call.inputs[2].values;
  const float band_floor = call.inputs[3].values[0], peak_floor = call.inputs[3].values[1];
  const int n_bands = call.inputs[1].size - 1, n_ranges = call.inputs[2].size - 1;
  const int channels = x.shape[2], bins = x.shape[3], features = out.shape[3];
  const int segments = x.shape[1] - out.shape[1] + 1, reach = call.setting("neighbours");
  const int64_t rows = int64_t{out.shape[1]} * channels, groups = ceil_div(rows, kLanes);
  const int64_t tasks = out.shape[0] * groups;

  call.in_parallel(tasks, call.shares(tasks), [&](int, int64_t first, int64_t last) {
    Scratch<float> memory((2 * bins + features) * kLanes);
    std::fill(memory.begin(), memory.end(), 0.f);  // Unused lanes must not be slow denormals.
    float *joined = memory.data(), *power = joined + bins * kLanes, *found = power + bins * kLanes;
    auto bin = [power](int number) { return load(power + std::max(number, 0) * kLanes); };
    for (int64_t task = first; task < last; ++task) {
      const int64_t window = task / groups, row = task % groups * kLanes;
      const int count = std::min<int64_t>(kLanes, rows - row);
      const float* from = x.values + (window * x.shape[1] * channels + row) * bins;
      for (int i = 0; i < count * bins; i += kLanes) {
        Floats sum{};
        for (int n = 0; n < segments; ++n)
          sum += load(from + n * channels * bins + i, count * bins - i);
        store(joined + i, sum * (1.f / segments));
      }
      transpose(joined, count, bins, power, kLanes);

      for (int band = 0; band < n_bands; ++band) {
        Floats sum{};
        for (int i = bands[band], end = bands[band + 1]; i < end; ++i) sum += bin(i);
        store(found + band * kLanes, log(sum + band_floor));
      }
      for (int i = 0, end = n_ranges ? ranges[n_ranges] + reach : 0; i < end; ++i)
        store(power + i * kLanes, log(bin(i) + peak_floor));
      for (int range = 0; range < n_ranges; ++range) {
        const int begin = ranges[range], end = ranges[range + 1];
        Floats around{}, best = all(-__builtin_inff());
        for (int i = begin - reach; i < begin + reach; ++i) around += bin(i);
        for (int i = begin; i < end; ++i) {
          around += bin(i + reach);
          const Floats excess = bin(i) - around * (1.f / (2 * reach + 1));
          best = excess < best ? best : excess;
          around -= bin(i - reach);
        }
        store(found + (n_bands + range) * kLanes, best);
      }
      transpose(found, features, kLanes, joined, features);
      copy(out.values + (window * rows + row) * features, joined, count * features);
    }
  });
}

// (features `[window, frame, channel, feature]`, a level) -> their mean over frames, and for each
// `[window, channel]` a one if every frame has one of its first `bands` above that level.
inline void frame_summary(const Call& call) {
  const Array& x = call.inputs[0];
  const float level = call.inputs[1].values[0];
  const int frames = x.shape[1], channels = x.shape[2], features = x.shape[3];
  const int bands = call.setting("bands"), size = channels * features;
  const int64_t shares = std::min<int64_t>(call.shares(x.shape[0]), 1 + (x.size >> 18));
  call.in_parallel(x.shape[0], shares, [&](int, int64_t first, int64_t last) {
    for (int64_t window = first; window < last; ++window) {
      const float* from = x.values + window * frames * size;
      float* mean = call.outputs[0].values + window * size;
      for (int i = 0; i < size; i += kLanes) {
        Floats sum{};
        for (int64_t frame = 0; frame < frames; ++frame)
          sum += load(from + frame * size + i, size - i);
        store(mean + i, sum / float(frames), size - i);
      }
      for (int channel = 0; channel < channels; ++channel) {
        bool live = true;
        for (int64_t frame = 0; live && frame < frames; ++frame) {
          const float* powers = from + frame * size + channel * features;
          live = std::any_of(powers, powers + bands, [=](float power) { return power > level; });
        }
        call.outputs[1].values[window * channels + channel] = live;
      }
    }
  });
}

}  // namespace jaxsz
