// A number with 256 binary digits, about 77 decimal ones. It is the last resort, and slow.
#pragma once

#include <array>
#include <cstdint>

namespace jaxfuse {

// All its bits are zero for the number zero. Results are cut off, not rounded.
class Long {
 public:
  Long() = default;
  Long(double number);

  friend double plain(const Long& a);
  friend Long operator-(Long a);
  friend Long operator+(const Long& a, const Long& b);
  friend Long operator-(const Long& a, const Long& b) { return a + -b; }
  friend Long operator*(const Long& a, const Long& b);
  friend Long operator/(const Long& a, const Long& b);
  friend Long root_of(const Long& a);
  friend Long log_of(const Long& a);

 private:
  static constexpr int kLimbs = 4;
  using Digits = std::array<uint64_t, kLimbs>;  // The most significant first.

  bool is_zero() const { return digits_[0] == 0 && !beyond_; }
  void normalise();

  Digits digits_;     // A fraction from one half up to one,
  int32_t exponent_;  // times two to this power.
  bool negative_;
  bool beyond_;  // Whether it is not finite: infinite if it has a digit, and otherwise NaN.
};

}  // namespace jaxfuse
