// Winograd's minimal filtering along the width: four results of three taps take six products, not
// twelve. Six pixels become six phases, and each phase is convolved along the other axes alone.
#pragma once

#include "product.h"

namespace jaxsz {

constexpr int kTile = 4, kPhases = 6;

// Each evaluates a polynomial at 0, ±1, ±2 and infinity, or interpolates from there.
inline constexpr float kPixelPhases[kPhases][kTile + 2] = {
    {4, 0, -5, 0, 1, 0},  {0, -4, -4, 1, 1, 0}, {0, 4, -4, -1, 1, 0},
    {0, -2, -1, 2, 1, 0}, {0, 2, -1, -2, 1, 0}, {0, 4, 0, -5, 0, 1}};
inline constexpr float kTapPhases[kPhases][3] = {
    {1.f / 4, 0, 0},                {-1.f / 6, -1.f / 6, -1.f / 6}, {-1.f / 6, 1.f / 6, -1.f / 6},
    {1.f / 24, 1.f / 12, 1.f / 6},  {1.f / 24, -1.f / 12, 1.f / 6}, {0, 0, 1}};
inline constexpr float kResultPhases[kPhases][kTile] = {
    {1, 0, 0, 0}, {1, 1, 1, 1}, {1, -1, 1, -1}, {1, 2, 4, 8}, {1, -2, 4, -8}, {0, 0, 0, 1}};

// Rows of whole vectors, a step apart on either side, times the matrix or its transpose.
template <const auto& Weights, bool Transposed>
inline void combine(const float* from, int64_t from_step, float* to, int64_t to_step, int columns) {
  constexpr int kOthers = sizeof Weights[0] / sizeof(float);
  constexpr int kIn = Transposed ? kPhases : kOthers, kOut = Transposed ? kOthers : kPhases;
  for (int column = 0; column < columns; column += kLanes) {
    Floats x[kIn];
#pragma GCC unroll 6
    for (int in = 0; in < kIn; ++in) x[in] = load(from + in * from_step + column);
#pragma GCC unroll 6
    for (int out = 0; out < kOut; ++out) {
      Floats sum = -Floats{};  // Adding a negative zero is nothing, so the compiler drops it.
#pragma GCC unroll 6
      for (int in = 0; in < kIn; ++in) {
        const float weight = Transposed ? Weights[in][out] : Weights[out][in];
        if (weight) sum += weight * x[in];
      }
      store(to + out * to_step + column, sum);
    }
  }
}

template <const auto& Weights, typename... Arguments>
inline void to_phases(Arguments... arguments) {
  combine<Weights, false>(arguments...);
}

template <const auto& Weights, typename... Arguments>
inline void from_phases(Arguments... arguments) {
  combine<Weights, true>(arguments...);
}

// From `[line, 3 taps, map]` as rows to `[phase, line, map]`.
inline Matrix kernel_in_phases(const Matrix& kernel, int lines, int maps, bool mirrored) {
  const int64_t terms = lines * maps, tap = int64_t{maps} * kernel.pitch;
  Matrix phases(kPhases * terms, kernel.columns);
  for (int term = 0; term < terms; ++term)
    to_phases<kTapPhases>(kernel[term / maps * 3 * maps + term % maps] + 2 * mirrored * tap,
                          mirrored ? -tap : tap, phases[term], terms * phases.pitch,
                          phases.columns);
  return phases;
}

}  // namespace jaxsz
