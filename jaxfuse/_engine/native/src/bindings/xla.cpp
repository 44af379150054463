// The handler for jax.ffi, which compiled programs use.
#include <stdexcept>

#include "call/schedule.h"
#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;

jaxfuse::Buffer buffer_of(int64_t label, const ffi::AnyBuffer& array) {
  constexpr std::array kTypes{ffi::F64, ffi::F32, ffi::S32,
                              ffi::PRED};  // As jaxfuse::Type has them.
  const auto* type = std::find(kTypes.begin(), kTypes.end(), array.element_type());
  if (type == kTypes.end()) throw std::invalid_argument("the kernel has no such type of array");
  const auto shape = array.dimensions();
  return {label,
          static_cast<jaxfuse::Type>(type - kTypes.begin()),
          array.untyped_data(),
          {shape.begin(), shape.size()}};
}

// `labels` has one for each operand, and then one for each result.
ffi::Error handle(ffi::RemainingArgs operands, ffi::RemainingRets results,
                  ffi::Span<const int64_t> settings, ffi::Span<const int64_t> labels) {
  try {
    if (labels.size() != operands.size() + results.size()) {
      throw std::invalid_argument("the kernel's arrays are not labelled once each");
    }
    std::vector<jaxfuse::Buffer> buffers;
    buffers.reserve(labels.size());
    for (size_t i = 0; i < operands.size(); i++) {
      const auto array = operands.get<ffi::AnyBuffer>(i);
      if (array.has_error()) return array.error();
      buffers.push_back(buffer_of(labels[i], *array));
    }
    for (size_t i = 0; i < results.size(); i++) {
      auto array = results.get<ffi::AnyBuffer>(i);
      if (array.has_error()) return array.error();
      buffers.push_back(buffer_of(labels[operands.size() + i], **array));
    }
    jaxfuse::run_call(jaxfuse::Call({settings.begin(), settings.size()}, buffers));
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "the kernel ran out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(error.what());
  }
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxfuse_handler, handle,
                              ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<ffi::Span<const int64_t>>("settings")
                                  .Attr<ffi::Span<const int64_t>>("labels"));
#pragma GCC visibility pop

// The version of XLA's interface that the handler was built for.
extern "C" __attribute__((visibility("default"))) int jaxfuse_ffi_version() {
  return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR;
}
