// ELU of `(scale * x + shift) * gate`, and its maximum or mean over each few times, in one pass.
#pragma once

#include "call.h"

namespace jaxsz {

// The inputs are x `[window, time, map]`, a scale and a shift for each map, and a gate
// `[window, map]` that may be empty.
struct Pool {
  explicit Pool(const Call& call)
      : x(call.inputs[0]), scales(call.inputs[1].values), shifts(call.inputs[2].values),
        gates(call.inputs[3]), windows(x.shape[0]), times(x.shape[1]), maps(x.shape[2]),
        size(call.setting("size")), pools(times / size), mean(call.setting("mean")) {}

  // One vector of a window's maps, over all times.
  struct Column {
    const float* values;
    int pitch, left;
    Floats scale, shift, gate;

    Floats at(int time) const { return load(values + int64_t{time} * pitch, left); }
    Floats gated(int time) const { return (scale * at(time) + shift) * gate; }

    Floats largest(int first, int count, Ints& place) const {
      Floats best = gated(first);
      place = Ints{} + first;
      for (int time = first + 1; time < first + count; ++time) {
        const Floats z = gated(time);
        place = z > best ? Ints{} + time : place;
        best = (z > best) | (z != z) ? z : best;
      }
      return best;
    }
  };

  Column column(int64_t window, int map) const {
    const int left = maps - map;
    return {x.values + window * times * maps + map, maps, left, load(scales + map, left),
            load(shifts + map, left),
            gates.size ? load(gates.values + window * maps + map, left) : all(1)};
  }

  Array x;
  const float *scales, *shifts;
  Array gates;
  int windows, times, maps, size, pools;
  bool mean;
};

inline Floats elu(Floats z) { return z > 0 ? z : expm1(z); }
inline Floats elu_slope(Floats z) { return z > 0 ? all(1) : expm1(z) + 1; }

// (x, scale, shift, gate) -> the result
inline void elu_pool(const Call& call) {
  const Pool pool(call);
  call.in_parallel(pool.windows, call.shares(pool.windows), [&](int, int64_t first, int64_t last) {
    for (int64_t window = first; window < last; ++window) {
      for (int map = 0; map < pool.maps; map += kLanes) {
        const Pool::Column x = pool.column(window, map);
        float* to = call.outputs[0].values + window * pool.pools * pool.maps + map;
        for (int time = 0; time < pool.pools * pool.size; time += pool.size, to += pool.maps) {
          Floats sum{};
          Ints place;
          for (int i = 0; i < pool.mean * pool.size; ++i) sum += elu(x.gated(time + i));
          store(to, pool.mean ? sum * (1.f / pool.size) : elu(x.largest(time, pool.size, place)),
                x.left);
        }
      }
    }
  });
}

// (the same, g) -> to x, to the scale, to the shift, to the gate
inline void elu_pool_gradient(const Call& call) {
  const Pool pool(call);
  const int shares = call.shares_of_sum(pool.windows), maps = pool.maps;
  SharedSum to_scale(shares, 1, maps), to_shift(shares, 1, maps);
  call.in_parallel(pool.windows, shares, [&](int share, int64_t first, int64_t last) {
    float *of_scale = to_scale.begin(share)[0], *of_shift = to_shift.begin(share)[0];
    for (int64_t window = first; window < last; ++window) {
      float* to_x = call.outputs[0].values + window * pool.times * maps;
      clear(to_x + pool.pools * pool.size * maps, pool.times % pool.size * maps);
      for (int map = 0; map < maps; map += kLanes) {
        const Pool::Column x = pool.column(window, map);
        const float* from = call.inputs[4].values + window * pool.pools * maps + map;
        Floats sum{}, sum_by_x{};
        for (int start = 0; start < pool.pools * pool.size; start += pool.size, from += maps) {
          Ints place{};
          const Floats g = load(from, x.left) * (pool.mean ? all(1.f / pool.size)
                                                 : elu_slope(x.largest(start, pool.size, place)));
          for (int time = start; time < start + pool.size; ++time) {
            const Floats to_gated =
                pool.mean ? g * elu_slope(x.gated(time)) : place == time ? g : Floats{};
            sum += to_gated, sum_by_x += to_gated * x.at(time);
            store(to_x + time * maps + map, to_gated * (x.gate * x.scale), x.left);
          }
        }
        store(of_scale + map, load(of_scale + map) + sum_by_x * x.gate);
        store(of_shift + map, load(of_shift + map) + sum * x.gate);
        if (pool.gates.size)
          store(call.outputs[3].values + window * maps + map, sum_by_x * x.scale + sum * x.shift,
                x.left);
      }
    }
  });
  to_scale.write(call.outputs[1].values);
  to_shift.write(call.outputs[2].values);
}

}  // namespace jaxsz
