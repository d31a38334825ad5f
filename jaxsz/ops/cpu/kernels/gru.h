// A GRU whose gates are networks, and its gradient. It works on groups of sequences.
//
// The kernels are `[gate, layer, width + 1, width]`, with a bias as the last row. `projected` is
// `[sequence, step, gate, width]`: what the input adds to each gate's first layer.
#pragma once

#include "call.h"

namespace jaxsz {

enum Gate { kUpdate, kReset, kCandidate };

struct Gru {
  static constexpr int kGroup = 64;  // Sequences that go together, at most.

  Gru(const Call& call, const Array& kept)
      : projected(call.inputs[0]), kernels(call.inputs[1]), kept(kept), batch(projected.shape[0]),
        steps(projected.shape[1]), layers(kernels.shape[1]), width(kernels.shape[3]),
        group(std::min<int>(kGroup, round_up(ceil_div(batch, call.threads()), kTileRows))),
        groups(ceil_div(batch, group)) {}

  const float* kernel(int64_t gate, int layer) const {
    return kernels.values + (gate * layers + layer) * (width + 1) * width;
  }

  Array projected, kernels, kept;
  int batch, steps, layers, width, group, groups;
};

// One step of one group.
struct GruStep {
  const Gru& net;
  int64_t first, step;
  int members = std::min<int>(net.group, net.batch - first);

  // Calls `visit(row, column, how many columns are left)` with each vector of a state.
  template <typename Visit>
  void for_vectors(Visit visit) const {
    for (int row = 0; row < members; ++row)
      for (int at = 0; at < net.width; at += kLanes) visit(row, at, net.width - at);
  }

  float* state_in(const Array& states, int row) const {
    return states.values + ((first + row) * net.steps + step) * net.width;
  }

  float* gate_in(const Array& projected, int row, Gate gate) const {
    return projected.values + (((first + row) * net.steps + step) * 3 + gate) * net.width;
  }

  // `[step, gate, layer + 1, sequence, width]`: each layer's input, then the gate's value.
  float* kept(int row, Gate gate, int layer) const {
    const int64_t matrix = (step * 3 + gate) * (net.layers + 1) + layer;
    return net.kept.values + (matrix * net.batch + first + row) * net.width;
  }

  void keep(const Matrix& values, Gate gate, int layer) const {
    for (int row = 0; net.kept.size && row < members; ++row)
      copy(kept(row, gate, layer), values[row], net.width);
  }
};

// What a layer multiplies: a last column of ones meets the bias.
inline Matrix with_ones(int rows, int width) {
  Matrix matrix(rows, width + 1);
  for (int row = 0; row < rows; ++row) matrix[row][width] = 1;
  return matrix;
}

// (projected, kernels) -> (hidden, kept)
inline void gru(const Call& call) {
  const Gru net(call, call.outputs[1]);
  const int width = net.width;
  std::vector<Matrix> kernels;
  for (int n = 0; n < 3 * net.layers; ++n)
    kernels.push_back(matrix_of(net.kernel(0, n), width + 1, width));
  const Offsets terms = every(1, width + 1);
  call.in_parallel(net.groups, net.groups, [&](int number, int64_t, int64_t) {
    Matrix x = with_ones(net.group, width), hidden(net.group, width);
    Matrix gates[] = {{net.group, width}, {net.group, width}, {net.group, width}};
    hidden.clear();
    for (GruStep now{net, int64_t{number} * net.group, 0}; now.step < net.steps; ++now.step) {
      const Offsets rows = every(x.pitch, now.members);
      for (Gate gate : {kUpdate, kReset, kCandidate}) {
        Matrix& y = gates[gate];
        now.for_vectors([&](int row, int at, int left) {
          const Floats h = load(hidden[row] + at);
          store(x[row] + at, gate == kCandidate ? h * load(gates[kReset][row] + at) : h, left);
          store(y[row] + at, load(now.gate_in(net.projected, row, gate) + at, left));
        });
        for (int layer = 0; layer < net.layers; ++layer) {
          now.keep(x, gate, layer);
          multiply(x[0], rows, terms, kernels[gate * net.layers + layer], y, layer == 0);
          now.for_vectors([&](int row, int at, int left) {
            const Floats sum = load(y[row] + at);
            if (layer + 1 < net.layers) store(x[row] + at, relu(sum), left);
            else store(y[row] + at, gate == kCandidate ? tanh(sum) : sigmoid(sum));
          });
        }
        now.keep(y, gate, net.layers);
      }
      now.for_vectors([&](int row, int at, int left) {
        Floats h = load(hidden[row] + at);
        h += load(gates[kUpdate][row] + at) * (load(gates[kCandidate][row] + at) - h);
        store(hidden[row] + at, h);
        store(now.state_in(call.outputs[0], row) + at, h, left);
      });
    }
  });
}

// (projected, kernels, kept, g) -> (to projected, to the kernels)
inline void gru_gradient(const Call& call) {
  const Gru net(call, call.inputs[2]);
  const int width = net.width, shares = call.shares_of_sum(net.groups);
  std::vector<Matrix> transposes;
  std::vector<SharedSum> totals;
  for (int n = 0; n < 3 * net.layers; ++n) {
    transposes.push_back(transposes_of(net.kernel(0, n), 1, width, width));
    totals.emplace_back(shares, width + 1, width);
  }
  const Offsets terms = every(1, width + 1), columns = every(1, width);
  call.in_parallel(net.groups, shares, [&](int share, int64_t first, int64_t last) {
    for (SharedSum& total : totals) total.begin(share);
    Matrix x = with_ones(net.group, width), to_x(net.group, width), to_y(net.group, width);
    Matrix to_hidden(net.group, width), to_earlier(net.group, width);

    // From the gradient of a gate's last sum in `to_y` to that of its input in `to_x`.
    auto through = [&](const GruStep& now, Gate gate) {
      const Offsets x_rows = every(x.pitch, now.members), y_rows = every(to_y.pitch, now.members);
      for (int layer = net.layers - 1; layer >= 0; --layer) {
        for (int row = 0; row < now.members; ++row) copy(x[row], now.kept(row, gate, layer), width);
        multiply(x[0], terms, x_rows, to_y, totals[gate * net.layers + layer].part(share), true);
        multiply(to_y[0], y_rows, columns, transposes[gate * net.layers + layer], to_x);
        now.for_vectors([&](int row, int at, int left) {
          if (layer) store(to_y[row] + at, load(x[row] + at, left) > 0 ? load(to_x[row] + at) : 0);
          else store(now.gate_in(call.outputs[0], row, gate) + at, load(to_y[row] + at), left);
        });
      }
    };

    for (int64_t number = first; number < last; ++number) {
      to_earlier.clear();
      for (GruStep now{net, number * net.group, net.steps - 1}; now.step >= 0; --now.step) {
        for (Gate gate : {kCandidate, kReset, kUpdate}) {
          now.for_vectors([&](int row, int at, int left) {
            auto value = [&](Gate of) { return load(now.kept(row, of, net.layers) + at, left); };
            const Floats u = value(kUpdate), r = value(kReset), c = value(kCandidate);
            const Floats h = load(now.kept(row, kUpdate, 0) + at, left);
            float *earlier = to_earlier[row] + at, *y = to_y[row] + at;
            if (gate == kCandidate) {
              const Floats g = load(earlier) + load(now.state_in(call.inputs[3], row) + at, left);
              store(to_hidden[row] + at, g);
              store(earlier, g * (1 - u));
              store(y, g * u * (1 - c * c));
              return;
            }
            const Floats passed = load(to_x[row] + at, left);  // Through the gate before this.
            store(earlier, load(earlier) + (gate == kReset ? passed * r : passed));
            store(y, gate == kReset ? passed * h * r * (1 - r)
                                    : load(to_hidden[row] + at) * (c - h) * u * (1 - u));
          });
          through(now, gate);
        }
        now.for_vectors([&](int row, int at, int left) {
          store(to_earlier[row] + at, load(to_earlier[row] + at) + load(to_x[row] + at, left));
        });
      }
    }
  });
  for (size_t n = 0; n < totals.size(); ++n)
    totals[n].write(call.outputs[1].values + n * (width + 1) * width);
}

}  // namespace jaxsz
