#include "base/long_float.h"

#include <bit>
#include <cfloat>
#include <cmath>
#include <limits>

namespace jaxfuse {
namespace {

using Limbs = std::array<uint64_t, 4>;
using Pair = unsigned __int128;
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr int kRefinements = 3;  // Each of Newton's steps doubles the 53 digits of a double.

// Towards the least significant end for a positive count, and the other way for a negative one.
Limbs shifted(const Limbs& digits, int count) {
  const int whole = count >> 6, part = count & 63;
  const auto at = [&](int i) { return i >= 0 && i < std::ssize(digits) ? digits[i] : 0; };
  Limbs result{};
  for (int i = 0; i < std::ssize(result); i++) {
    result[i] = static_cast<uint64_t>((Pair{at(i - whole - 1)} << 64 | at(i - whole)) >> part);
  }
  return result;
}

}  // namespace

Long::Long(double number)
    : digits_{}, exponent_(0), negative_(number < 0), beyond_(!std::isfinite(number)) {
  if (std::isinf(number)) digits_[0] = 1;
  if (!beyond_)
    digits_[0] = static_cast<uint64_t>(std::frexp(std::abs(number), &exponent_) * 0x1p64);
}

double plain(const Long& a) {
  if (a.beyond_) return a.digits_[0] == 0 ? kNaN : std::numeric_limits<double>::infinity();
  const double size = std::ldexp(static_cast<double>(a.digits_[0]), a.exponent_ - 64);
  return a.negative_ ? -size : size;
}

void Long::normalise() {
  int zeros = 0;
  for (int i = 0; i < kLimbs && zeros == 64 * i; i++) zeros += std::countl_zero(digits_[i]);
  if (zeros > 0) digits_ = shifted(digits_, -zeros);
  exponent_ -= zeros;
  if (digits_[0] == 0 || exponent_ < DBL_MIN_EXP) *this = 0.0;
  if (exponent_ > DBL_MAX_EXP) *this = kNaN;
}

Long operator-(Long a) {
  a.negative_ = !a.negative_;
  return a;
}

Long operator+(const Long& a, const Long& b) {
  if (a.is_zero() || b.beyond_) return b;
  if (b.is_zero() || a.beyond_) return a;
  if (a.exponent_ < b.exponent_ || (a.exponent_ == b.exponent_ && a.digits_ < b.digits_))
    return b + a;
  const Limbs smaller = shifted(b.digits_, a.exponent_ - b.exponent_);
  const bool adds = a.negative_ == b.negative_;
  Long sum = a;
  uint64_t carry = 0;
  for (int i = Long::kLimbs - 1; i >= 0; i--) {
    const Pair change = Pair{smaller[i]} + carry;
    const Pair limb = adds ? a.digits_[i] + change : a.digits_[i] - change;
    sum.digits_[i] = static_cast<uint64_t>(limb);
    carry = (limb >> 64) != 0 ? 1 : 0;
  }
  if (carry != 0) {
    sum.digits_ = shifted(sum.digits_, 1);
    sum.digits_[0] |= uint64_t{1} << 63;
    sum.exponent_++;
  }
  sum.normalise();
  return sum;
}

Long operator*(const Long& a, const Long& b) {
  if (a.beyond_ || b.beyond_) return kNaN;
  if (a.is_zero() || b.is_zero()) return Long{};
  std::array<uint64_t, size_t{2} * Long::kLimbs> wide{};
  for (int i = Long::kLimbs - 1; i >= 0; i--) {  // wide[i] is still zero, and holds the carry.
    for (int j = Long::kLimbs - 1; j >= 0; j--) {
      const Pair limb = Pair{a.digits_[i]} * b.digits_[j] + wide[i + j + 1] + wide[i];
      wide[i + j + 1] = static_cast<uint64_t>(limb);
      wide[i] = static_cast<uint64_t>(limb >> 64);
    }
  }
  Long product = a;
  product.digits_ = {wide[0], wide[1], wide[2], wide[3]};
  product.exponent_ += b.exponent_;
  product.negative_ = a.negative_ != b.negative_;
  product.normalise();
  return product;
}

Long operator/(const Long& a, const Long& b) {
  Long inverse = 1 / plain(b);
  for (int i = 0; i < kRefinements; i++) inverse = inverse + inverse * (1.0 - b * inverse);
  return a * inverse;
}

Long root_of(const Long& a) {
  if (!(plain(a) > 0)) return 0.0;
  Long root = std::sqrt(plain(a));
  for (int i = 0; i < kRefinements; i++) root = (root + a / root) * 0.5;
  return root;
}

Long log_of(const Long& a) { return std::log(plain(a)); }

}  // namespace jaxfuse
