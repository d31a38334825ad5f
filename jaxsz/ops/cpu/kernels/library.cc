// The entry point that XLA calls. The setting "kernel" says what to run.

#include "convolution.h"
#include "copies.h"
#include "filters.h"
#include "gru.h"
#include "lstm.h"
#include "pools.h"
#include "rhythms.h"
#include "spectra.h"

namespace jaxsz {

using Kernel = void (*)(const Call&);

// Each `vmap` puts an axis before every array, of length one if all members share the array.
static void run_mapped(Kernel kernel, const Call& call, int axes) {
  if (!axes) return kernel(call);
  const int members = call.outputs[0].shape[0];
  call.in_parallel(members, members, [&](int member, int64_t, int64_t) {
    Call one = call;
    for (Array& array : one.inputs) array.select(member);
    for (Array& array : one.outputs) array.select(member);
    run_mapped(kernel, one, axes - 1);
  });
}

static void run(const Call& call) {
  static constexpr std::pair<std::string_view, Kernel> kKernels[] = {
      {"convolve", convolve},
      {"convolve_to_input", convolve_to_input},
      {"convolve_to_kernel", convolve_to_kernel},
      {"cut", cut},
      {"elu_pool", elu_pool},
      {"elu_pool_gradient", elu_pool_gradient},
      {"filters", filters},
      {"filters_gradient", filters_gradient},
      {"frame_summary", frame_summary},
      {"gru", gru},
      {"gru_gradient", gru_gradient},
      {"lstm", lstm},
      {"lstm_gradient", lstm_gradient},
      {"rhythms", rhythms},
      {"spectra", spectra},
      {"transposes", transposes},
  };
  const int mapped = call.outputs[0].shape.size() - call.setting("rank");
  for (auto [name, kernel] : kKernels)
    if (name == call.kernel()) return run_mapped(kernel, call, mapped);
  throw std::invalid_argument("kernel");
}

}  // namespace jaxsz

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* jaxsz_kernel(
    XLA_FFI_CallFrame* frame) {
  auto error = [&](XLA_FFI_Error_Code code, const char* message) {
    XLA_FFI_Error_Create_Args ask{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
    return frame->api->XLA_FFI_Error_Create(&ask);
  };
  // When it is registered, XLA asks which version of the interface it was built for.
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata& about = *((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata;
    about.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                         XLA_FFI_API_MINOR};
    about.traits = 0;
    return nullptr;
  }
  try {
    jaxsz::run(jaxsz::Call(*frame));
  } catch (const std::bad_alloc&) {
    return error(XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "Out of memory in a CPU kernel of jaxsz.");
  } catch (const std::invalid_argument& setting) {
    return error(XLA_FFI_Error_Code_INVALID_ARGUMENT, setting.what());
  }
  return nullptr;
}
