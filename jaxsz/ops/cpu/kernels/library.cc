// The entry point that XLA calls. The setting "kernel" says what to run.

#include <map>

#include "convolution.h"
#include "filters.h"
#include "gru.h"
#include "lstm.h"
#include "rhythms.h"
#include "spectra.h"
#include "transposes.h"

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

static ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                      ffi::Dictionary settings) {
  static const std::map<std::string_view, Kernel> kernels = {
      {"convolve", convolve},
      {"convolve_to_input", convolve_to_input},
      {"convolve_to_kernel", convolve_to_kernel},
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
  try {
    Call call(pool, settings);
    for (size_t i = 0; i < inputs.size(); ++i)
      call.inputs.emplace_back(inputs.get<ffi::AnyBuffer>(i).value());
    for (size_t i = 0; i < outputs.size(); ++i)
      call.outputs.emplace_back(*outputs.get<ffi::AnyBuffer>(i).value());
    const int mapped = call.outputs[0].shape.size() - call.setting("rank");
    run_mapped(kernels.at(settings.get<std::string_view>("kernel").value()), call, mapped);
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory in a CPU kernel of jaxsz."};
  }
  return ffi::Error::Success();
}

}  // namespace jaxsz

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxsz_kernel, jaxsz::run,
    xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());
#pragma GCC visibility pop
