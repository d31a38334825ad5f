// The widest vector of this CPU, in the notation that GCC and Clang share.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>

#ifdef __AVX__
#include <immintrin.h>
#endif

namespace jaxsz {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX__)
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Bytes = int8_t __attribute__((vector_size(kLanes)));

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

inline Floats all(float value) { return value - Floats{}; }

template <typename Vector = Floats>
inline Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename Vector>
inline void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

// For a vector that is used several times. Tuning for AMD, GCC would load it again for each use.
inline Floats in_register(Floats x) {
#ifdef __AVX__
  asm("" : "+v"(x));
#endif
  return x;
}

// GCC converts byte by byte unless it is told the instruction.
inline Ints widen(Bytes bytes) {
#if defined(__AVX512F__)
  return (Ints)_mm512_cvtepi8_epi32((__m128i)bytes);
#elif defined(__AVX2__)
  return (Ints)_mm256_cvtepi8_epi32(_mm_cvtsi64_si128((int64_t)bytes));
#else
  return __builtin_convertvector(bytes, Ints);
#endif
}

inline Ints lane_numbers() {
  Ints numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// These two touch no more than `left` values, so they serve at the end of a row.
inline Floats load(const float* from, int left) {
  if (left >= kLanes) return load(from);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1 << left) - 1, from);
#elif defined(__AVX__)
  return _mm256_maskload_ps(from, (__m256i)(lane_numbers() < left));
#else
  Floats vector{};
  for (int lane = 0; lane < left; ++lane) vector[lane] = from[lane];
  return vector;
#endif
}

inline void store(float* to, Floats vector, int left) {
  if (left >= kLanes) return store(to, vector);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, (1 << left) - 1, vector);
#else
  for (int lane = 0; lane < kLanes; ++lane)  // AMD's masked stores are slower than this.
    if (lane < left) to[lane] = vector[lane];
#endif
}

inline void copy(float* to, const float* from, int count) {
  for (int i = 0; i < count; i += kLanes) store(to + i, load(from + i, count - i), count - i);
}

inline void clear(float* to, int count) {
  for (int i = 0; i < count; i += kLanes) store(to + i, Floats{}, count - i);
}

template <int Half, size_t... Lane>
inline Floats interleave(Floats a, Floats b, std::index_sequence<Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, ((Half + Lane % 2 * 2) * kLanes / 2 + Lane / 2)...);
#else
  return __builtin_shuffle(a, b, Ints{((Half + Lane % 2 * 2) * kLanes / 2 + Lane / 2)...});
#endif
}

// The first or the second half of a[0], b[0], a[1], b[1], and so on.
template <int Half>
inline Floats interleave(Floats a, Floats b) {
  return interleave<Half>(a, b, std::make_index_sequence<kLanes>());
}

// Each round of perfect shuffles moves one bit of the row's number into the lane's.
inline void transpose(Floats (&square)[kLanes]) {
#pragma GCC unroll 4
  for (int round = 1; round < kLanes; round *= 2) {
    Floats next[kLanes];
#pragma GCC unroll 8
    for (int i = 0; i < kLanes / 2; ++i) {
      next[2 * i] = interleave<0>(square[i], square[i + kLanes / 2]);
      next[2 * i + 1] = interleave<1>(square[i], square[i + kLanes / 2]);
    }
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) square[i] = next[i];
  }
}

// The functions below keep a NaN, which is how training notices that it has diverged.

inline Floats relu(Floats x) { return x < 0 ? Floats{} : x; }

// With x = n log 2 + r, it is 2^n (exp(r) - 1) + 2^n - 1, and r is small enough for a series.
inline Floats expm1(Floats x) {
  x = x > 80 ? all(80) : x;
  x = x < -80 ? all(-80) : x;
  constexpr float kRounder = 3 << 22;  // A sum with it has a whole number in its lowest bits.
  Floats rounded = x * 1.44269504f + kRounder, n = rounded - kRounder;
  Floats r = x - n * 0.693359375f + n * 2.12194440e-4f;
  Floats series = all(1.f / 5040);
  for (float factor : {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2, 1.f})
    series = series * r + factor;
  Floats power = (Floats)((((Ints)rounded + 127) & 255) << 23);
  return power * (series * r) + (power - 1);
}

inline Floats sigmoid(Floats x) { return 1 / (2 + expm1(-x)); }

inline Floats tanh(Floats x) {
  Floats e = expm1(2 * x);
  return e / (e + 2);
}

// For x > 0. With x = 2^n m and m near 1, log m is the series of 2 atanh((m - 1) / (m + 1)).
inline Floats log(Floats x) {
  Ints n = ((Ints)x - (Ints)all(0.70710678f)) >> 23;
  Floats m = (Floats)((Ints)x - n * (1 << 23)), s = (m - 1) / (m + 1), series = all(2.f / 9);
  for (float factor : {2.f / 7, 2.f / 5, 2.f / 3, 2.f}) series = series * (s * s) + factor;
  Floats result = __builtin_convertvector(n, Floats) * 0.69314718f + series * s;
  return x < __builtin_inff() ? result : x;
}

}  // namespace jaxsz
