// A mix of channels, if any, then a filter in time for each map. It takes a window at a time, with
// the maps in a vector's lanes.
//
// The result `[window, time, map]` is `filtered + gain[time] * (the sum under the taps)`.
#pragma once

#include "call.h"

namespace jaxsz {

// Several taps at once load each sample only once. Moves `weight` and `sample` past them.
template <int Taps>
inline void add_taps(Floats (&sums)[kTileRows], const float*& weight, const float*& sample,
                     int64_t pitch) {
  Floats weights[Taps];
#pragma GCC unroll 4
  for (int tap = 0; tap < Taps; ++tap, weight += pitch) weights[tap] = in_register(load(weight));
#pragma GCC unroll 16
  for (int row = 0; row < kTileRows + Taps - 1; ++row) {
    const Floats x = in_register(load(sample + row * pitch));
#pragma GCC unroll 4
    for (int tap = 0; tap < Taps; ++tap)
      if (row >= tap && row - tap < kTileRows) sums[row - tap] += weights[tap] * x;
  }
  sample += Taps * pitch;
}

// out[i] (+)= the sum over k of weights[k] * x[i + k], for each map. It reads whole tiles of `x`.
inline void correlate(const Matrix& weights, int first, int taps, const Matrix& x, Matrix& out,
                      int count, bool add = false) {
  const int64_t pitch = x.pitch;
  for (int map = 0; map < x.columns; map += kLanes) {
    for (int time = 0; time < count; time += kTileRows) {
      Floats sums[kTileRows];
#pragma GCC unroll 8
      for (int i = 0; i < kTileRows; ++i) sums[i] = add ? load(out[time + i] + map) : Floats{};
      const float *weight = weights[first] + map, *sample = x[time] + map;
      int tap = 0;
      for (; tap + 4 <= taps; tap += 4) add_taps<4>(sums, weight, sample, pitch);
      for (; tap < taps; ++tap) add_taps<1>(sums, weight, sample, pitch);
#pragma GCC unroll 8
      for (int i = 0; i < kTileRows; ++i) store(out[time + i] + map, sums[i]);
    }
  }
}

// Calls `visit(time, map, sum)` with the sum of `taps` rows of `x` from each time on.
template <typename Visit>
void for_moving_sums(const Matrix& x, int taps, int count, Visit visit) {
  constexpr int kRestart = 32;  // So that rounding errors do not build up.
  for (int map = 0; map < x.columns; map += kLanes) {
    for (int first = 0; first < count; first += kRestart) {
      Floats start{}, change{};
      for (int tap = 0; tap < taps; ++tap) start += load(x[first + tap] + map);
      for (int time = first; time < std::min(first + kRestart, count); ++time) {
        visit(time, map, start + change);
        change += load(x[time + taps] + map) - load(x[time] + map);
      }
    }
  }
}

struct Filters {
  explicit Filters(const Call& call)
      : eeg(call.inputs[0]), gain(call.inputs[3]), mixes(call.inputs[1].size),
        windows(eeg.shape[0]), times(eeg.shape[1]), channels(eeg.shape[2]),
        maps(call.inputs[2].shape[0]), taps(call.inputs[2].shape[1]), before((taps - 1) / 2),
        spatial(transposes_of(call.inputs[1].values, mixes, maps, channels)),
        samples(every(channels, times)), each_channel(every(1, channels)) {}

  // A window's maps, with room for the zeros that the taps meet.
  Matrix padded() const {
    Matrix matrix(times + taps + 2 * kTileRows, maps);
    matrix.clear();
    return matrix;
  }

  const float* window(int64_t number) const { return eeg.values + number * times * channels; }

  void mix(int64_t number, Matrix& scratch, Matrix& mixed) const {
    if (!mixes) return read(eeg, number, mixed, before);
    multiply(window(number), samples, each_channel, spatial, scratch);
    copy(mixed[before], scratch[0], times * mixed.pitch);
  }

  // From a window of `[window, time, map]` to the rows of `matrix` from `first` on.
  void read(const Array& from, int64_t number, Matrix& matrix, int first) const {
    const float* values = from.values + number * times * maps;
    for (int64_t time = 0; time < times; ++time)
      copy(matrix[first + time], values + time * maps, maps);
  }

  void write(const Matrix& matrix, const Array& to, int64_t number) const {
    float* values = to.values + number * times * maps;
    for (int64_t time = 0; time < times; ++time) copy(values + time * maps, matrix[time], maps);
  }

  Array eeg, gain;
  bool mixes;
  int windows, times, channels, maps, taps, before;
  Matrix spatial;
  Offsets samples, each_channel;
};

// (eeg `[window, time, channel]`, spatial `[map, channel]`, temporal `[map, tap]`, gain) -> result
inline void filters(const Call& call) {
  const Filters net(call);
  const Matrix temporal = transposes_of(call.inputs[2].values, 1, net.maps, net.taps);
  call.in_parallel(net.windows, call.shares(net.windows), [&](int, int64_t first, int64_t last) {
    Matrix mixed = net.padded(), y(net.times, net.maps);
    for (int64_t number = first; number < last; ++number) {
      net.mix(number, y, mixed);
      correlate(temporal, 0, net.taps, mixed, y, net.times);
      for_moving_sums(mixed, net.taps, net.gain.size, [&](int time, int map, Floats sum) {
        store(y[time] + map, load(y[time] + map) + net.gain.values[time] * sum);
      });
      net.write(y, call.outputs[0], number);
    }
  });
}

// (the same, g, temporal reversed) -> to `[channel, map]`, to `[tap, map]`, to the gain of each map,
// and to the mixed signal unless that output is empty
inline void filters_gradient(const Call& call) {
  const Filters net(call);
  const Matrix reversed = transposes_of(call.inputs[5].values, 1, net.maps, net.taps);
  const int shares = call.shares_of_sum(net.windows), after = net.taps - 1 - net.before;
  const int gains = net.gain.size, mixed_channels = net.mixes * net.channels;
  SharedSum totals[] = {
      {shares, mixed_channels, net.maps}, {shares, net.taps, net.maps}, {shares, gains, net.maps}};
  call.in_parallel(net.windows, shares, [&](int share, int64_t first, int64_t last) {
    Matrix &to_spatial = totals[0].begin(share), &to_temporal = totals[1].begin(share),
           &to_gain = totals[2].begin(share);
    Matrix mixed = net.padded(), g = net.padded(), gained = net.padded();
    Matrix to_mixed(net.times, net.maps);
    for (int64_t number = first; number < last; ++number) {
      net.mix(number, to_mixed, mixed);
      net.read(call.inputs[4], number, g, after);
      correlate(g, after, net.times, mixed, to_temporal, net.taps, true);
      correlate(reversed, 0, net.taps, g, to_mixed, net.times);
      for_moving_sums(mixed, net.taps, gains, [&](int time, int map, Floats sum) {
        const Floats to_y = load(g[after + time] + map);
        store(to_gain[time] + map, load(to_gain[time] + map) + to_y * sum);
        store(gained[after + time] + map, net.gain.values[time] * to_y);
      });
      for_moving_sums(gained, net.taps, gains, [&](int time, int map, Floats sum) {
        store(to_mixed[time] + map, load(to_mixed[time] + map) + sum);
      });
      if (call.outputs[3].size) net.write(to_mixed, call.outputs[3], number);
      if (net.mixes)
        multiply(net.window(number), net.each_channel, net.samples, to_mixed, to_spatial, true);
    }
  });
  for (int i = 0; i < 3; ++i) totals[i].write(call.outputs[i].values);
}

}  // namespace jaxsz
