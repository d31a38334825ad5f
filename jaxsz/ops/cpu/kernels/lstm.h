// An LSTM and its gradient. A few sequences at a time go through all steps, within the cache.
//
// The kernel's rows meet a step's input, the hidden state and a one. Its columns are the gates:
// input, forget, candidate, output.
#pragma once

#include "call.h"

namespace jaxsz {

struct Lstm {
  static constexpr int kGroup = 48;  // Sequences that go together, at most.

  explicit Lstm(const Call& call)
      : x(call.inputs[0]), kernel(call.inputs[1]), batch(x.shape[0]), steps(x.shape[1]),
        inputs(x.shape[2]), width(kernel.shape[1] / 4), terms(inputs + width + 1),
        group(std::min<int>(kGroup, round_up(ceil_div(batch, call.threads()), kTileRows))),
        groups(ceil_div(batch, group)) {}

  int members(int64_t number) const { return std::min<int>(group, batch - number * group); }

  // Writes what the kernel multiplies in one step of one sequence.
  void gather(float* to, const Array& hidden, int64_t sequence, int step) const {
    const int64_t at = sequence * steps + step;
    copy(to, x.values + at * inputs, inputs);
    if (step) copy(to + inputs, hidden.values + (at - 1) * width, width);
    else clear(to + inputs, width);
    to[terms - 1] = 1;
  }

  // `kept` is `[step, sequence, 5 * width]`: the gates, then the cell.
  float* kept_at(const Array& kept, int64_t sequence, int64_t step) const {
    return kept.values + (step * batch + sequence) * 5 * width;
  }

  Array x, kernel;
  int batch, steps, inputs, width, terms, group, groups;
};

// (x, kernel) -> (hidden, kept)
inline void lstm(const Call& call) {
  const Lstm net(call);
  const Array &hidden = call.outputs[0], &kept = call.outputs[1];
  const int width = net.width;
  const Matrix kernel = matrix_of(net.kernel.values, net.terms, 4 * width);
  const Offsets terms = every(1, net.terms);
  call.in_parallel(net.groups, call.shares(net.groups), [&](int, int64_t first, int64_t last) {
    Matrix state(net.group, net.terms), gates(net.group, 4 * width), cells(net.group, width);
    for (int64_t number = first; number < last; ++number) {
      const int members = net.members(number);
      const Offsets rows = every(state.pitch, members);
      cells.clear();
      for (int step = 0; step < net.steps; ++step) {
        for (int row = 0; row < members; ++row)
          net.gather(state[row], hidden, number * net.group + row, step);
        multiply(state[0], rows, terms, kernel, gates);
        for (int row = 0; row < members; ++row) {
          const int64_t sequence = number * net.group + row;
          for (int at = 0; at < width; at += kLanes) {
            const int left = width - at;
            auto gate = [&](int n) { return load(gates[row] + n * width + at, left); };
            const Floats i = sigmoid(gate(0)), f = sigmoid(gate(1)), g = tanh(gate(2)),
                         o = sigmoid(gate(3)), cell = f * load(cells[row] + at) + i * g;
            store(cells[row] + at, cell);
            store(hidden.values + (sequence * net.steps + step) * width + at, o * tanh(cell), left);
            if (!kept.size) continue;
            const Floats values[] = {i, f, g, o, cell};
            for (int n = 0; n < 5; ++n)
              store(net.kept_at(kept, sequence, step) + n * width + at, values[n], left);
          }
        }
      }
    }
  });
}

// (x, kernel, hidden, kept, g) -> (to x, to the kernel)
inline void lstm_gradient(const Call& call) {
  const Lstm net(call);
  const Array &hidden = call.inputs[2], &kept = call.inputs[3], &to_hidden = call.inputs[4];
  const Array& to_x = call.outputs[0];
  const int width = net.width, inputs = to_x.size ? net.inputs : 0;
  const Matrix transposed = transposes_of(net.kernel.values + (net.inputs - inputs) * 4 * width, 1,
                                          inputs + width, 4 * width);
  const Offsets terms = every(1, net.terms), gate_terms = every(1, 4 * width);
  const int shares = call.shares_of_sum(net.groups);
  SharedSum total(shares, net.terms, 4 * width);
  call.in_parallel(net.groups, shares, [&](int share, int64_t first, int64_t last) {
    Matrix state(net.group, net.terms), to_state(net.group, inputs + width);
    Matrix to_gates(net.group, 4 * width), to_cells(net.group, width), &sum = total.begin(share);
    for (int64_t number = first; number < last; ++number) {
      const int members = net.members(number);
      const Offsets rows = every(state.pitch, members), gate_rows = every(to_gates.pitch, members);
      to_state.clear(), to_gates.clear(), to_cells.clear();
      for (int step = net.steps - 1; step >= 0; --step) {
        for (int row = 0; row < members; ++row) {
          const int64_t sequence = number * net.group + row;
          net.gather(state[row], hidden, sequence, step);
          for (int at = 0; at < width; at += kLanes) {
            const int left = width - at;
            auto value = [&](int n, int step) {
              return load(net.kept_at(kept, sequence, step) + n * width + at, left);
            };
            const Floats i = value(0, step), f = value(1, step), g = value(2, step),
                         o = value(3, step), squashed = tanh(value(4, step)),
                         earlier = step ? value(4, step - 1) : Floats{};
            const Floats to_h =
                load(to_hidden.values + (sequence * net.steps + step) * width + at, left) +
                load(to_state[row] + inputs + at, left);
            const Floats to_cell = load(to_cells[row] + at) + to_h * o * (1 - squashed * squashed);
            store(to_cells[row] + at, to_cell * f);
            const Floats values[] = {to_cell * g * i * (1 - i), to_cell * earlier * f * (1 - f),
                                     to_cell * i * (1 - g * g), to_h * squashed * o * (1 - o)};
            for (int n = 0; n < 4; ++n) store(to_gates[row] + n * width + at, values[n], left);
          }
        }
        multiply(state[0], terms, rows, to_gates, sum, true);
        multiply(to_gates[0], gate_rows, gate_terms, transposed, to_state);
        for (int row = 0; row < members; ++row)
          copy(to_x.values + ((number * net.group + row) * net.steps + step) * inputs,
               to_state[row], inputs);
      }
    }
  });
  total.write(call.outputs[1].values);
}

}  // namespace jaxsz
