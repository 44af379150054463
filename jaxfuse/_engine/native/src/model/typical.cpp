#include "model/typical.h"

#include <algorithm>
#include <cmath>

namespace jaxfuse {
namespace {

constexpr int kSome = 64;  // A long array is judged by this many of its rows.

// The mean of `measure` over some entries. Golden-ratio spacing falls in with no period.
template <class Measure>
double mean_over(int64_t rows, Measure measure) {
  const int count = static_cast<int>(std::min<int64_t>(rows, kSome));
  double sum = 0, counted = 0;
  for (int k = 0; k < count; k++) {
    const double share = std::fmod(k * 0.6180339887498949, 1);
    const auto scattered = static_cast<int64_t>(share * static_cast<double>(rows));
    const double value = measure(rows == count ? k : scattered);
    if (std::isfinite(value)) sum += value, counted++;
  }
  return counted > 0 ? sum / counted : 0;
}

double size_of(const Slice& slice, int i, int j) {
  return mean_over(slice.rows,
                   [&](int64_t row) { return std::abs(slice.get(slice.index(row, i, j))); });
}

// Gives each state that has no size yet the sizes of the states that are linked to it.
template <class Link>
void spread(std::vector<double>& sizes, Link link) {
  const int count = static_cast<int>(sizes.size());
  for (std::vector<double> before; before != sizes;) {
    before = sizes;
    for (int i = 0; i < count; i++) {
      for (int j = 0; j < count && before[i] == 0; j++) sizes[i] += link(i, j) * before[j];
      if (!std::isfinite(sizes[i])) sizes[i] = 1;
    }
  }
}

// A geometric mean, which ignores a few long gaps, but no longer than the fastest mode's time.
double typical_step(const Call& call, int64_t path) {
  const Slice steps = call.given(Field::kSteps, path), slot = call.given(Field::kSlot, path);
  const Slice A = call.given(Field::kA, path);
  const double step = std::exp(mean_over(slot ? slot.rows : steps.rows, [&](int64_t row) {
    return std::log(steps.get(steps.index(slot ? slot.whole(row) : row)));
  }));
  double squared_rate = 0;
  for (int i = 0; i < call.states; i++) {
    for (int j = 0; j <= i; j++) {
      squared_rate = std::max(squared_rate, size_of(A, i, j) * size_of(A, j, i));
    }
  }
  return std::min(step, 1 / std::sqrt(squared_rate));
}

}  // namespace

Typical::Typical(const Call& call, int64_t path) : noise(call.size), variance(call.size) {
  using enum Field;
  const int n = call.states;
  const Slice A = call.given(kA, path), Q = call.given(kQ, path), C = call.given(kC, path);
  const Slice R = call.given(kR, path), error = call.given(kError, path);
  const double step = call.continuous ? typical_step(call, path) : 1;
  std::vector<double> links(static_cast<size_t>(call.size) * call.size);
  const auto link = [&](int i, int j) -> double& { return links[size_t(i) * call.size + j]; };
  for (int i = 0; i < call.size; i++) {
    const int own = i < n ? i : call.summed[i - n];
    noise[i] = step * size_of(i < n ? Q : R, own, own);
    for (int j = 0; j < n; j++) link(i, j) = std::pow(step * size_of(i < n ? A : C, own, j), 2);
  }
  spread(noise, link);

  std::vector<double> precision(call.size), seen(call.size);
  for (int j = 0; j < call.channels; j++) {
    const bool is_sample = call.kinds[j] == Kind::kSample;
    double blur = (is_sample ? size_of(R, j, j) : 0) + std::pow(size_of(error, j, 0), 2);
    for (int i = 0; i < call.size; i++) {
      const bool own = i >= n && call.summed[i - n] == j;
      seen[i] = i < n && is_sample ? std::pow(size_of(C, j, i), 2) : own ? 1 : 0;
      blur += seen[i] * noise[i];
    }
    for (int i = 0; i < call.size && blur > 0; i++) precision[i] += seen[i] / blur;
  }
  spread(precision, [&](int i, int j) { return link(j, i); });
  for (int i = 0; i < call.size; i++) {
    variance[i] = noise[i] > 0 ? noise[i] : precision[i] > 0 ? 1 / precision[i] : 0;
  }
}

const Typical& LazyTypical::operator()() const {
  const std::scoped_lock guard(lock_);
  return typical_ ? *typical_ : typical_.emplace(call_, path_);
}

}  // namespace jaxfuse
